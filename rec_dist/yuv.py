"""How a clip's own Y, U and V planes are described, and how they lie in memory."""

import math
from dataclasses import dataclass

import numpy as np

SPANS = ((1, 1), (1, 2), (2, 2))
"""Of 4:4:4, 4:2:2 and 4:2:0: the rows and columns of Y that one sample of U or V covers."""
MATRICES = (1, 2, 4, 5, 6, 7, 9)
DEPTHS = (8, 9, 10, 12)
SITINGS = ("unspecified", "left", "center", "topleft", "top", "bottomleft", "bottom")
"""Where a sample of U or V lies among those of Y, in FFmpeg's words and order."""
LIMITED, FULL = 1, 2


@dataclass(frozen=True)
class Yuv:
    """All that turns planes into RGB, beside their depth."""

    spans: tuple[int, int]
    matrix: int
    """Its number in ITU-T H.273."""
    range: int = 0
    """``LIMITED``, ``FULL``, or 0 if it is not stated and so taken for limited."""
    siting: int = 0
    interlaced: bool = False

    @property
    def name(self) -> str:
        return ("4:4:4", "4:2:2", "4:2:0")[SPANS.index(self.spans)]

    def is_possible(self, peak: float) -> bool:
        known = self.spans in SPANS and self.matrix in MATRICES and self.siting in range(len(SITINGS))
        return known and self.range in (0, LIMITED, FULL) and peak in [2**depth - 1 for depth in DEPTHS]


@dataclass(frozen=True)
class Raster:
    """A frame as one flat array: its first plane, and then the two others."""

    height: int
    width: int
    spans: tuple[int, int] = (1, 1)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        chroma = -(-self.height // self.spans[0]), -(-self.width // self.spans[1])
        return [(self.height, self.width), chroma, chroma]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def planes(self, frames: np.ndarray) -> list[np.ndarray]:
        """Views of ``[..., size]``, each ``[..., rows, columns]``."""
        if frames.shape[-1] != self.size:
            raise ValueError(f"{frames.shape[-1]} samples are no frame of {self}")
        planes, start = [], 0
        for shape in self.shapes:
            planes.append(
                frames[..., start : (start := start + math.prod(shape))].reshape(*frames.shape[:-1], *shape)
            )
        return planes

    def windows(self, rows: slice, columns: slice) -> list[tuple[slice, ...]]:
        """In each plane, the samples that cover these rows and columns of the first."""
        chroma = tuple(
            slice(part.start // span, -(-part.stop // span))
            for part, span in zip((rows, columns), self.spans, strict=True)
        )
        return [(rows, columns), chroma, chroma]


def joined(planes: list[np.ndarray]) -> np.ndarray:
    """The inverse of ``Raster.planes``."""
    return np.concatenate([plane.reshape(*plane.shape[:-2], -1) for plane in planes], axis=-1)
