"""One record for each kind of item. It imports no NumPy, so that ``--help`` can use it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Kind = Literal["image", "video", "audio", "protein", "array"]

_PIXELS = ("uint8", "uint16")
_FLOATS = ("float16", "float32", "float64")
DTYPES = (*_PIXELS, "uint32", "uint64", "int8", "int16", "int32", "int64", *_FLOATS)
"""A ``.rec`` file stores a position in this list: append only."""

AUDIO_PEAK = 2.0
"""Peak to peak, for samples in [-1, 1]."""
PROTEIN_PEAK = 100.0
"""In ångström. A constant, so that a quality means the same RMSD for every structure."""


@dataclass(frozen=True)
class Traits:
    """What all items of a kind have in common."""

    axes: range
    """How many there may be, a last one of channels included."""
    dtypes: tuple[str, ...]
    layout: str
    """The arrays that a user may pass as this kind, in words."""
    rate_unit: str
    tile_side: int
    """The longest side of a tile, unless the user chooses one."""
    fineness: float
    """How much finer than a picture's its step is, at the same quality."""
    lossless_suffixes: tuple[str, ...]
    """A decoded item keeps one of these from its name. Any other gives way, so a JPEG is not lossy twice."""
    channels: range | None = None
    """The lengths that the last axis may have, if it is one of channels or coordinates."""
    channel_noun: str = "channels"
    whole_points: bool = False
    """Whether the last axis is one point (a pixel, an atom): tiles keep it whole, and rates count it once."""
    optional_channel_axis: bool = False
    """Whether a user's array of one channel may come without an axis for it."""
    max_pixels: int | None = None
    """In one picture, for the kinds whose last three axes are height, width and channels."""
    peak: float | None = None
    """If it is the same for all items."""
    has_previews: bool = False
    has_census: bool = False
    """Whether an item is read once before it is coded, to find the values that it uses."""


KINDS: Mapping[Kind, Traits] = {
    "image": Traits(
        axes=range(3, 4),
        dtypes=(*_PIXELS, *_FLOATS),
        layout="[height, width] or [height, width, 1 to 4 channels], of uint8, uint16 or floats",
        rate_unit="bpp",
        tile_side=1024,
        fineness=1,
        lossless_suffixes=(".tif", ".tiff", ".npy", ".zarr"),
        channels=range(1, 5),
        whole_points=True,
        optional_channel_axis=True,
        max_pixels=2**32,
        has_previews=True,
        has_census=True,
    ),
    "video": Traits(
        axes=range(4, 5),
        dtypes=_PIXELS,
        layout="[frames, height, width, 3], of uint8 or uint16",
        rate_unit="bpp",
        tile_side=1280,
        fineness=0.4,  # A clip codes its references finer.
        lossless_suffixes=(".y4m", ".npy"),
        channels=range(3, 4),
        whole_points=True,
        max_pixels=2**27,
    ),
    "audio": Traits(
        axes=range(2, 3),
        dtypes=("float32",),
        layout="[samples] or [samples, channels], of floats, int16 or int32",
        rate_unit="bits a sample",
        tile_side=1 << 19,
        fineness=32,
        lossless_suffixes=(".flac", ".npy"),
        channels=range(1, 1025),
        optional_channel_axis=True,
        peak=AUDIO_PEAK,
        has_census=True,
    ),
    "protein": Traits(
        axes=range(2, 3),
        dtypes=("float32",),
        layout="[atoms, 3], of floats",
        rate_unit="bits an atom",
        tile_side=1 << 15,
        fineness=20,
        lossless_suffixes=(".pdb", ".cif", ".npy"),
        channels=range(3, 4),
        channel_noun="coordinates",
        whole_points=True,
        peak=PROTEIN_PEAK,
    ),
    "array": Traits(
        axes=range(1, 9),
        dtypes=DTYPES,
        layout="1 to 8 axes, of booleans, or of integers or floats of up to 64 bits",
        rate_unit="bits a value",
        tile_side=512,
        fineness=8,
        lossless_suffixes=(".npy", ".zarr", ".tif", ".tiff", ".nii", ".nii.gz"),
        has_census=True,
    ),
}
"""A ``.rec`` file stores a position in this table: append only."""
