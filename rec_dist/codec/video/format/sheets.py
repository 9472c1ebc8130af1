"""A stack of pictures in wavelet bands, whatever the size of its chroma.

The finest level is one *sheet* for each plane that has details there. Every other level is one sheet of three
channels: the chroma of 4:2:0 is simply the coarser image of the finest level.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.pyramid.format.level import chroma_bands
from rec_dist.codec.pyramid.format.plane import level_sizes
from rec_dist.codec.pyramid.format.residual_network import ResidualArchitecture
from rec_dist.yuv import Raster, joined


class Key(NamedTuple):
    """Names a sheet."""

    level: int
    plane: int = 0

    @property
    def parent(self) -> "Key":
        return Key(self.level + 1)


class Sheet(NamedTuple):
    """Both are ``[frames, height, width, ...]``."""

    coarse: np.ndarray
    details: np.ndarray


def split_plane(plane: np.ndarray, spans: tuple[int, int]) -> Sheet:
    """The finest level of ``[frames, rows, columns]``. Bands that it cannot have are zeros."""
    if spans == (1, 1):
        return Sheet(*wavelet.analyse(plane[..., None], "cdf97", 2))
    if spans == (2, 2):
        return Sheet(plane[..., None], np.broadcast_to(plane.dtype.type(0), (*plane.shape, 3)))
    coarse, high = (
        part.swapaxes(1, 2) for part in wavelet.analyse(plane.swapaxes(1, 2)[..., None], "cdf97", 1)
    )
    return Sheet(coarse, high * chroma_bands(spans))


def merge_plane(sheet: Sheet, shape: tuple[int, int], spans: tuple[int, int]) -> np.ndarray:
    """The inverse of ``split_plane``."""
    if spans == (1, 1):
        return wavelet.synthesise(*sheet, shape, "cdf97", 2)[..., 0]
    if spans == (2, 2):
        return sheet.coarse[..., 0]
    coarse, high = sheet.coarse.swapaxes(1, 2), sheet.details[..., 1:2].swapaxes(1, 2)
    return wavelet.synthesise(coarse, high, (shape[1], shape[0]), "cdf97", 1)[..., 0].swapaxes(1, 2)


@dataclass(frozen=True)
class Pyramid:
    """The sheets of pictures of one raster."""

    raster: Raster

    @cached_property
    def grids(self) -> list[tuple[int, int]]:
        """The positions of each level."""
        half = -(-self.raster.height // 2), -(-self.raster.width // 2), 3
        return level_sizes(half, ResidualArchitecture())

    @cached_property
    def keys(self) -> list[Key]:
        """In the order of coding."""
        planes = 1 if self.raster.spans == (2, 2) else 3
        return [*map(Key, reversed(range(1, len(self.grids)))), *(Key(0, plane) for plane in range(planes))]

    def spans(self, plane: int) -> tuple[int, int]:
        return self.raster.spans if plane else (1, 1)

    def present(self, key: Key) -> np.ndarray:
        """Which details are coefficients and not padding: ``[height, width, bands]``."""
        if key.level:
            return wavelet.present(self.grids[key.level - 1], 3, 2)
        return wavelet.present(self.raster.shapes[0], 1, 2) & chroma_bands(self.spans(key.plane))

    def analyse(self, pictures: np.ndarray) -> tuple[dict[Key, Sheet], np.ndarray]:
        """``[frames, size]`` as sheets, and the coarsest image."""
        finest = [
            split_plane(own, self.spans(plane)) for plane, own in enumerate(self.raster.planes(pictures))
        ]
        sheets = {key: finest[key.plane] for key in self.keys if not key.level}
        coarse = np.concatenate([sheet.coarse for sheet in finest], axis=-1)
        for level in range(1, len(self.grids)):
            coarse, _ = sheets[Key(level)] = Sheet(*wavelet.analyse(coarse, "cdf97", 2))
        return sheets, coarse

    def finer(self, level: int, sheet: Sheet) -> np.ndarray:
        """The coarser image of the level below."""
        return wavelet.synthesise(*sheet, self.grids[level - 1], "cdf97", 2)

    def pictures(self, coarse: np.ndarray, finest: Mapping[int, Sheet]) -> np.ndarray:
        """From the finest level's sheets. A plane that has none is a channel of ``coarse``."""
        return joined(
            [
                merge_plane(finest[plane], shape, self.spans(plane))
                if plane in finest
                else coarse[..., plane]
                for plane, shape in enumerate(self.raster.shapes)
            ]
        )
