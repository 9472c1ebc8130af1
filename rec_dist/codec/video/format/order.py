"""The order in which a tile's frames are coded, and the pictures that each is predicted from."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_LONE_DISTANCE = 16


@dataclass(frozen=True)
class Link:
    """A frame, and the none, one or two frames that it may be predicted from."""

    frame: int
    references: tuple[int, ...] = ()

    @property
    def distance(self) -> int:
        return max((abs(reference - self.frame) for reference in self.references), default=_LONE_DISTANCE)

    @property
    def pair(self) -> tuple[int, int]:
        """A lone reference serves for both of a field's vectors."""
        return self.references[0], self.references[-1]

    @property
    def mirror(self) -> int:
        return -1 if len(self.references) == 2 else 1


Stack = tuple[Link, ...]
"""Frames that do not need each other, and whose residuals are coded together."""
Order = Sequence[Stack]


def halvings(keys: Sequence[int], stack: int, finest: int = 1) -> list[Stack]:
    """The frames between key frames: the middle of each gap, then those of its halves, down to ``finest``.

    Going depth first keeps few pictures in memory.
    """

    def halve(gaps: Iterable[tuple[int, int]]) -> Iterator[Stack]:
        links = [Link((first + last) // 2, (first, last)) for first, last in gaps if last - first > finest]
        for start in range(0, len(links), stack):
            yield (own := tuple(links[start : start + stack]))
            yield from halve(
                half for link in own for half in pairwise((link.pair[0], link.frame, link.pair[1]))
            )

    return list(halve(pairwise(keys)))


def outwards(keys: Sequence[int], middle: int, stack: int) -> list[Stack]:
    """One key frame alone, and then each from its neighbour. The middle is nearest to all others."""
    place, order = keys.index(middle), list[Stack]([(Link(middle),)])
    for distance in range(1, len(keys)):
        sides = (place - distance, 1), (place + distance, -1)
        links = [Link(keys[at], (keys[at + back],)) for at, back in sides if 0 <= at < len(keys)]
        order += [tuple(links[start : start + stack]) for start in range(0, len(links), stack)]
    return order


def keys_round(middle: int, count: int, distance: int) -> list[int]:
    """The key frames of a tile that needs no other."""
    return sorted({0, *range(middle % distance, count, distance), count - 1})


def links_of(order: Order) -> list[Link]:
    return [link for stack in order for link in stack]


@dataclass(frozen=True, eq=False)
class Picture:
    """A frame's planes as one ``Raster``, with the field that predicted it, if one did."""

    link: Link
    planes: np.ndarray
    field: np.ndarray | None = None


class References:
    """The pictures that frames still to come are predicted from."""

    def __init__(self, order: Order, given: Iterable[Picture] = ()) -> None:
        self._uses = Counter(reference for link in links_of(order) for reference in link.references)
        self._pictures = {picture.link.frame: picture for picture in given}

    def add(self, picture: Picture) -> None:
        """Keep a finished picture, and drop those that it was the last to need."""
        self._pictures[picture.link.frame] = picture
        self._uses.subtract(picture.link.references)
        for frame in (picture.link.frame, *picture.link.references):
            if not self._uses[frame]:
                del self._pictures[frame]

    def copy(self) -> "References":
        twin = References([])
        twin._uses, twin._pictures = self._uses.copy(), self._pictures.copy()
        return twin

    def pair(self, link: Link) -> tuple[Picture, Picture]:
        return self._pictures[link.pair[0]], self._pictures[link.pair[1]]
