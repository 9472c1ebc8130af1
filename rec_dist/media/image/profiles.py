"""ICC profiles in an item's metadata. One that means sRGB takes a few bytes."""

import io
import zlib
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from rec_dist.errors import CorruptError
from rec_dist.media.base import Metadata, pack_blob, unpack_blob

_MOST_DIFFERENCE_BYTES = 48
_MOST_SRGB_BYTES = 1 << 16
_LOOKUP_TAGS = (b"A2B0", b"A2B1", b"D2B0", b"cicp")
"""With one of these, a profile may mean more than its matrix and curves say."""


@cache
def standard_srgb() -> bytes:
    """Little CMS's built-in profile ("No copyright, use freely"). Stored items depend on its every byte."""
    return Path(__file__).with_name("srgb.icc").read_bytes()


def blobs(profile: bytes | None) -> dict[str, bytes]:
    """``srgb`` is the profile deflated against the standard one, or is empty to stand for that one.

    So Little CMS's own variants come back byte for byte, and other makers' sRGB as the same colours.
    """
    if not profile:
        return {}
    if len(profile) > _MOST_SRGB_BYTES or not _is_srgb(profile):
        return {"icc": pack_blob(profile)}
    deflater = zlib.compressobj(9, wbits=-15, zdict=standard_srgb())
    difference = deflater.compress(profile) + deflater.flush()
    return {
        "srgb": difference
        if profile != standard_srgb() and len(difference) <= _MOST_DIFFERENCE_BYTES
        else b""
    }


def stored(metadata: Metadata) -> bytes | None:
    if "srgb" not in metadata.blobs:
        return unpack_blob(metadata.blobs["icc"]) if "icc" in metadata.blobs else None
    if not metadata.blobs["srgb"]:
        return standard_srgb()
    inflater = zlib.decompressobj(wbits=-15, zdict=standard_srgb())
    try:
        profile = inflater.decompress(metadata.blobs["srgb"], _MOST_SRGB_BYTES + 1)
    except zlib.error as error:
        raise CorruptError(f"the stored colour profile is damaged ({error})") from error
    if not inflater.eof:
        raise CorruptError("the stored colour profile is cut short or too large")
    return profile


@lru_cache(maxsize=16)
def _is_srgb(profile: bytes) -> bool:
    """Whatever its name: whether it shows 8-bit colours as sRGB does, to within rounding."""
    from PIL import Image, ImageCms

    table = profile[132 : 132 + 12 * int.from_bytes(profile[128:132])]
    if profile[16:20] != b"RGB " or any(
        table[at : at + 4] in _LOOKUP_TAGS for at in range(0, len(table), 12)
    ):
        return False
    cube = np.indices((9, 9, 9)).reshape(3, -1).T * 255 // 8
    colours = np.concatenate([cube, np.arange(256).repeat(3).reshape(-1, 3)]).astype(np.uint8)[None]
    try:
        own, standard = (ImageCms.ImageCmsProfile(io.BytesIO(data)) for data in (profile, standard_srgb()))
        exact = ImageCms.Flags.NOOPTIMIZE
        shown = ImageCms.profileToProfile(Image.fromarray(colours), own, standard, flags=exact)
    except (OSError, ImageCms.PyCMSError):
        return False
    errors = np.abs(np.asarray(shown, int) - colours)
    # Beside a bright channel, a dark one magnifies the last digit of the primaries.
    return bool(errors.max() <= 2 and errors[:, len(cube) :].max() <= 1 and errors.mean() < 0.25)
