"""Palette images, which can be coded as their colours or, exactly, as their indices."""

import numpy as np

from rec_dist.errors import CorruptError
from rec_dist.media.base import Metadata, Source, pack_blob, unpack_blob


def as_indices(source: Source) -> Source:
    """A palette image as its indices, which must be coded exactly. Any other source as it is."""
    return getattr(source, "indexed", source)


def packed(palette: np.ndarray) -> bytes:
    """The count of channels, then each one's steps from colour to colour, which in a ramp repeat."""
    return pack_blob(bytes([palette.shape[1]]) + np.diff(palette.T, prepend=np.uint8(0)).tobytes())


def stored(metadata: Metadata) -> np.ndarray | None:
    """``[colours, 3 or 4]`` of uint8, if the item's samples are indices."""
    if "palette" not in metadata.blobs:
        return None
    data = np.frombuffer(unpack_blob(metadata.blobs["palette"]), np.uint8)
    if len(data) < 4 or data[0] not in (3, 4) or (len(data) - 1) % int(data[0]):
        raise CorruptError("the stored palette is damaged")
    return np.ascontiguousarray(data[1:].reshape(data[0], -1).cumsum(axis=1, dtype=np.uint8).T)


def colours(indices: np.ndarray, metadata: Metadata) -> np.ndarray:
    """``[height, width, 3 or 4]`` from ``[height, width, 1]``."""
    palette = stored(metadata)
    if palette is None or indices.dtype.kind != "u" or indices.shape[-1] != 1:
        raise CorruptError("the stored palette does not suit the samples")
    return looked_up(indices[..., 0], palette)


def looked_up(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    return palette.take(indices, axis=0, mode="clip")


def padded(palette: np.ndarray, count: int) -> np.ndarray:
    """With opaque black up to ``count`` colours, which is how viewers show an index that has none."""
    black = np.array([0, 0, 0, 255], np.uint8)[: palette.shape[1]]
    return np.concatenate([palette, np.tile(black, (max(count - len(palette), 0), 1))])
