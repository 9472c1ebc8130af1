"""Reads what coding one tile takes. For a clip that may be far more frames than are worth holding."""

import math
import tempfile
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rec_dist.codec import registry
from rec_dist.codec.contract import Footage, Place, Samples
from rec_dist.media.base import Source
from rec_dist.prior import Prior
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.locations import writing

_HELD_BYTES = 128 << 20


class _Spool(Sequence[np.ndarray]):
    """Frames of one shape, in a temporary file once they are many."""

    def __init__(self, frames: Iterable[np.ndarray]) -> None:
        self._file, self._count = tempfile.SpooledTemporaryFile(_HELD_BYTES), 0  # noqa: SIM115
        for frame in frames:
            self._shape, self._dtype, self._count = frame.shape, frame.dtype, self._count + 1
            with writing(f"a temporary file in {tempfile.gettempdir()}"):
                self._file.write(np.ascontiguousarray(frame).data)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, place: Any) -> Any:
        size = math.prod(self._shape) * self._dtype.itemsize
        self._file.seek(range(self._count)[place] * size)
        return np.frombuffer(self._file.read(size), self._dtype).reshape(self._shape)

    def __reduce__(self) -> tuple[type, tuple[list[np.ndarray]]]:
        return list, (list(self),)

    def __del__(self) -> None:
        self._file.close()


def place_of(header: ItemHeader, index: int) -> Place | None:
    """Of a tile that leans on others, or that others lean on."""
    if header.chains is None:
        return None
    return Place(header.chains, header.number_in_time(index), header.is_spine(index))


def read_tile(source: Source, header: ItemHeader, index: int, prior: Prior) -> Samples:
    region, signal, place = header.region(index), header.tile_signal(index), place_of(header, index)
    if place is None and signal.yuv is None:
        return source.read(region)
    numbers = registry.clip_codec(signal, prior).frames_needed(place) if place else range(signal.shape[0])
    first = 0 if place else region[0].start
    regions = [(slice(first + number, first + number + 1), *region[1:]) for number in numbers]
    rgb = (source.read(own)[0] for own in regions)
    if signal.yuv is None:
        return Footage(numbers, _Spool(rgb), place=place)
    from rec_dist.media.video.planes import ToRgb

    planes, is_part = (
        _Spool(source.read_planes(own)[0] for own in regions),
        signal.shape[1:] != header.signal.shape[1:],
    )
    return Footage(numbers, planes, ToRgb(signal), _Spool(rgb) if is_part else None, place)
