"""The largest things that an input or a container may claim. Checked before anything is allocated."""

import math
from collections.abc import Sequence

from rec_dist.errors import InputError, RecDistError

MAX_AXES = 4
MAX_AXIS_LENGTH = 2**40
MAX_SAMPLES = 2**44
"""In one item of any kind. Items are read and written by tiles, so this is no bound on memory."""
MAX_PICTURE_SIDE = 2**20
"""Height or width of an image or a video frame."""
MAX_IMAGE_PIXELS = 2**32
MAX_FRAME_PIXELS = 2**27
MAX_AUDIO_CHANNELS = 1024
MAX_ATOMS = 2**26
MAX_TILE_SAMPLES = 2**26
"""For video, in one frame of a tile: only a few frames at a time are held as floats."""
MAX_VIDEO_TILE_SAMPLES = 2**28
MAX_TILES = 2**22
"""In one item."""
MAX_FIELDS_BYTES = 2**26
"""Of an item's metadata as JSON."""
MAX_BLOB_BYTES = 2**32
"""Of what an item carries through untouched, such as an ICC profile or audio tracks."""
MAX_NAME_BYTES = 4096
MAX_PRIOR_BYTES = 2**30

_AXES = {"image": 3, "video": 4, "audio": 2, "protein": 2}


def check_shape(
    kind: str, shape: Sequence[int], name: object, error: type[RecDistError] = InputError
) -> None:
    """Raise ``error``, naming ``name``, unless an item of this kind may have this shape (see ``Signal``)."""
    problem = _shape_problem(kind, tuple(int(length) for length in shape))
    if problem:
        raise error(f"{name}: {kind} of shape {'×'.join(map(str, shape)) or '()'} {problem}")


def _shape_problem(kind: str, shape: tuple[int, ...]) -> str | None:
    if kind in _AXES and len(shape) != _AXES[kind]:
        return f"must have {_AXES[kind]} axes"
    if not 1 <= len(shape) <= MAX_AXES:
        return f"must have 1 to {MAX_AXES} axes"
    if min(shape) < 1:
        return "is empty"
    bounds = [(max(shape), MAX_AXIS_LENGTH, "along an axis"), (math.prod(shape), MAX_SAMPLES, "samples")]
    if kind in ("image", "video"):
        height, width, channels = shape[-3:]
        bounds = [
            (max(height, width), MAX_PICTURE_SIDE, "pixels a side"),
            (height * width, MAX_IMAGE_PIXELS if kind == "image" else MAX_FRAME_PIXELS, "pixels"),
            (channels, 4, "channels"),
            *bounds,
        ]
    elif kind == "audio":
        bounds.append((shape[1], MAX_AUDIO_CHANNELS, "channels"))
    elif kind == "protein":
        bounds += [(shape[0], MAX_ATOMS, "atoms"), (shape[1], 3, "coordinates")]
    for value, limit, unit in bounds:
        if value > limit:
            return f"is over the limit of {limit:,} {unit}"
    return None
