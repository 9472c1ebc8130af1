"""The source of a palette image."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rec_dist.media.array.read import ArraySource
from rec_dist.media.base import Source
from rec_dist.media.image.tags import Tags
from rec_dist.media.palette import looked_up, packed, padded
from rec_dist.records import Region

_EXPANDED = "the palette's colours are coded, not its indices; without a target, those are kept exactly"


class _Colours:
    """Indices that are sliced as the colours that they stand for."""

    def __init__(self, indices: np.ndarray, palette: np.ndarray) -> None:
        self._indices, self._palette = indices, palette
        self.shape, self.dtype = (*indices.shape, palette.shape[1]), palette.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        return looked_up(self._indices[region[:2]], self._palette)[(slice(None), slice(None), *region[2:])]


class PaletteSource(ArraySource):
    """RGB or RGBA. ``indexed`` is the same image as indices, with the palette among its metadata."""

    def __init__(
        self, indices: np.ndarray, palette: np.ndarray, tags: Tags, indexed_tags: Tags, notes: Sequence[str]
    ) -> None:
        """``indices`` is ``[height, width]``, and ``palette`` is ``[colours, 3 or 4]`` of uint8."""
        palette = padded(palette, int(indices.max()) + 1)
        colours = _Colours(indices, palette)
        super().__init__(colours, "the image", "image", tags.metadata(), [*notes, *tags.notes(), _EXPANDED])
        tags = replace(indexed_tags, blobs=indexed_tags.blobs | {"palette": packed(palette)})
        self.indexed: Source = ArraySource(
            indices, "the image", "image", tags.metadata(), [*notes, *tags.notes()]
        )
        self.indexed.exact = True
