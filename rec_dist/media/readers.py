"""Leads from the rows of ``formats`` to each medium's reader. Content may decide between two media."""

from functools import partial
from pathlib import Path

from rec_dist.media.array.read import NpyFile, open_array, open_zarr
from rec_dist.media.base import Metadata, Opened, Wanted


def npy(path: Path, wanted: Wanted) -> Opened:
    return open_array(NpyFile(path), str(path), Metadata(), wanted)


def zarr(path: Path, wanted: Wanted) -> Opened:
    array, metadata = open_zarr(path)
    return open_array(array, str(path), metadata, wanted)


def protein(path: Path, wanted: Wanted) -> Opened:
    from rec_dist.media.protein.files import open_protein

    return open_protein(path), "protein"


def tiff(path: Path, wanted: Wanted) -> Opened:
    from rec_dist.media.image.tiff import open_tiff

    return open_tiff(path, wanted.kind)


def frames(path: Path, wanted: Wanted) -> Opened:
    from rec_dist.media.video.read import open_video

    return open_video(path, wanted.frames), "video"


def sound(path: Path, wanted: Wanted) -> Opened:
    from rec_dist.media.audio.read import open_audio

    return open_audio(path), "audio"


def _still_or_animation(file_format: str, path: Path, wanted: Wanted) -> Opened:
    from rec_dist.media.image.read import AnimatedError, open_image

    try:
        return open_image(path, file_format), "image"
    except AnimatedError:
        if wanted.kind not in (None, "video"):
            raise
    return frames(path, wanted)


def _video_or_sound(looks_like_media: bool, path: Path, wanted: Wanted) -> Opened:
    from rec_dist.media.audio.read import has_video

    moving = has_video(path, looks_like_media) and wanted.kind != "audio"
    return frames(path, wanted) if moving else sound(path, wanted)


png = partial(_still_or_animation, "png")
netpbm = partial(_still_or_animation, "netpbm")
heif = partial(_still_or_animation, "heif")
picture = partial(_still_or_animation, "picture")
stream = partial(_video_or_sound, True)
unknown = partial(_video_or_sound, False)
"""FFmpeg knows more formats than the table does."""
