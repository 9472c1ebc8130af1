"""The largest things that an input or a container may claim. Checked before anything is allocated."""

import math
from collections.abc import Sequence

from rec_dist.errors import InputError, RecDistError
from rec_dist.kinds import KINDS, Kind

MAX_AXES = KINDS["array"].axes[-1]
MAX_AXIS_LENGTH = 2**40
MAX_SAMPLES = 2**44
"""In one item of any kind. Items are read and written by tiles, so this is no bound on memory."""
MAX_PICTURE_SIDE = 2**20
"""Height or width of an image or a video frame."""
MAX_ATOMS = 2**26
MAX_TILE_SAMPLES = 2**26
"""For video, in one frame of a tile: only a few frames at a time are held as floats."""
MAX_VIDEO_TILE_SAMPLES = 2**30
MAX_CHAIN_KEYS = 64
MAX_TILES = 2**22
"""In one item."""
MAX_FIELDS_BYTES = 2**26
"""Of an item's metadata as JSON."""
MAX_BLOB_BYTES = 2**32
"""Of what an item carries through untouched, such as an ICC profile or audio tracks."""
MAX_FILLS = 16
MAX_NAME_BYTES = 4096
MAX_PRIOR_BYTES = 2**30


def check_shape(
    kind: Kind, shape: Sequence[int], name: object, error: type[RecDistError] = InputError
) -> None:
    """Raise ``error``, naming ``name``, unless an item of this kind may have this shape (see ``Signal``)."""
    problem = _shape_problem(kind, tuple(int(length) for length in shape))
    if problem:
        raise error(f"{name}: {kind} of shape {'×'.join(map(str, shape)) or '()'} {problem}")


def _shape_problem(kind: Kind, shape: tuple[int, ...]) -> str | None:
    traits = KINDS[kind]
    if len(shape) not in (axes := traits.axes):
        return f"must have {axes[0]} axes" if len(axes) == 1 else f"must have {axes[0]} to {axes[-1]} axes"
    if min(shape) < 1:
        return "is empty"
    bounds = [(max(shape), MAX_AXIS_LENGTH, "along an axis"), (math.prod(shape), MAX_SAMPLES, "samples")]
    if traits.channels:
        bounds.insert(0, (shape[-1], traits.channels[-1], traits.channel_noun))
    if traits.max_pixels:
        height, width, _ = shape[-3:]
        bounds[:0] = [
            (max(height, width), MAX_PICTURE_SIDE, "pixels a side"),
            (height * width, traits.max_pixels, "pixels"),
        ]
    if kind == "protein":
        bounds.append((shape[0], MAX_ATOMS, "atoms"))
    for value, limit, unit in bounds:
        if value > limit:
            return f"is over the limit of {limit:,} {unit}"
    return None
