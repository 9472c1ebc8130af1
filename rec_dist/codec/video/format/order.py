"""The order in which a tile's frames are coded, and the pictures that each is predicted from."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from rec_dist.codec.common.colour import RGB_TO_OPPONENT
from rec_dist.codec.common.exact import to_samples
from rec_dist.codec.video.format.motion import CELL, inherit_field, predict, still_field
from rec_dist.records import Signal

KEY_DISTANCE = 16


@dataclass(frozen=True)
class Link:
    """A frame, and the none, one or two frames that it may be predicted from."""

    frame: int
    references: tuple[int, ...] = ()

    @property
    def distance(self) -> int:
        return max((abs(reference - self.frame) for reference in self.references), default=KEY_DISTANCE)

    @property
    def pair(self) -> tuple[int, int]:
        """A lone reference serves for both of a field's vectors."""
        return self.references[0], self.references[-1]

    @property
    def mirror(self) -> int:
        return -1 if len(self.references) == 2 else 1


def coding_order(count: int) -> list[Link]:
    """The middle frame alone; then, outwards, each key frame and the halving of the gap behind it.

    The middle is nearest to all other frames. Going depth first keeps few pictures in memory.
    """

    def between(first: int, last: int) -> Iterator[Link]:
        if last - first > 1:
            middle = (first + last) // 2
            yield Link(middle, (first, last))
            yield from between(first, middle)
            yield from between(middle, last)

    order = [Link(count // 2)]
    for end in (0, count - 1):
        known = count // 2
        while known != end:
            key = known + max(-KEY_DISTANCE, min(KEY_DISTANCE, end - known))
            order += [Link(key, (known,)), *between(*sorted((known, key)))]
            known = key
    return order


def to_picture(frame: np.ndarray, peak: float) -> np.ndarray:
    """RGB ``[height, width, 3]`` as opponent colours ``[3, height, width]``, in peaks from mid-grey."""
    centred = frame.reshape(-1, 3).T / np.float64(peak) - 0.5
    return (RGB_TO_OPPONENT.T @ centred).reshape(3, *frame.shape[:2])


def to_frame(picture: np.ndarray, signal: Signal) -> np.ndarray:
    """The inverse of ``to_picture``, as the nearest samples."""
    frame = picture.reshape(3, -1).T @ (signal.peak * RGB_TO_OPPONENT.T) + signal.peak / 2
    return to_samples(frame.reshape(*picture.shape[1:], 3), signal)


class Picture:
    """A frame's planes, with the field that predicted it, if one did."""

    def __init__(self, link: Link, planes: np.ndarray, field: np.ndarray | None = None) -> None:
        self.link, self.planes, self.field = link, planes, field


Kept = TypeVar("Kept", bound=Picture)


class References(Generic[Kept]):
    """The pictures that frames still to come are predicted from."""

    def __init__(self, order: list[Link]) -> None:
        self._uses = Counter(reference for link in order for reference in link.references)
        self._pictures: dict[int, Kept] = {}

    def add(self, picture: Kept) -> None:
        """Keep a finished picture, and drop those that it was the last to need."""
        self._pictures[picture.link.frame] = picture
        self._uses.subtract(picture.link.references)
        self._pictures = {frame: kept for frame, kept in self._pictures.items() if self._uses[frame]}

    def copy(self) -> "References[Kept]":
        twin = References[Kept]([])
        twin._uses, twin._pictures = self._uses.copy(), self._pictures.copy()
        return twin

    def inherited(self, link: Link) -> np.ndarray:
        """The field that a reference's own motion suggests."""
        offsets = (link.pair[0] - link.frame, link.pair[1] - link.frame)
        for near, far in (link.pair, link.pair[::-1]):
            picture = self._pictures[near]
            if picture.field is not None and (near == far or far in picture.link.references):
                slot = 0 if near == far else picture.link.references.index(far)
                vectors = picture.field[..., 1 + 2 * slot : 3 + 2 * slot]
                return inherit_field(vectors, picture.link.pair[slot] - near, near - link.frame, offsets)
        return still_field(*picture.planes.shape[1:])

    def pair(self, link: Link) -> tuple[Kept, Kept]:
        return self._pictures[link.pair[0]], self._pictures[link.pair[1]]

    def predict(self, link: Link, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.pair(link)
        return predict(first.planes, second.planes, field)


def cell_means(plane: np.ndarray, side: int = CELL) -> np.ndarray:
    """The mean of each square of a plane, the partial ones at its edges too."""
    for axis in (0, 1):
        starts = np.arange(0, plane.shape[axis], side)
        sizes = np.expand_dims(np.diff(starts, append=plane.shape[axis]), 1 - axis)
        plane = np.add.reduceat(plane, starts, axis=axis) / sizes
    return plane


def spread(values: np.ndarray, shape: tuple[int, ...], side: float) -> np.ndarray:
    """A smooth plane of this shape, from one value for each square of this side."""
    for axis in (1, 0):
        places = np.clip((np.arange(shape[axis]) + 0.5) / side - 0.5, 0, values.shape[axis] - 1)
        low, high = (values.take(end(places).astype(int), axis) for end in (np.floor, np.ceil))
        values = low + (high - low) * np.expand_dims(places % 1, 1 - axis)
    return values
