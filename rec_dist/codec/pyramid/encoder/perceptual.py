"""Tuning for the eye: where a picture's errors show, and what colour to put where none is seen.

The figures were chosen for SSIMULACRA 2 on six photos, none of which the benchmarks use.
"""

import numpy as np

from rec_dist.codec.pyramid.format import plan
from rec_dist.codec.pyramid.format.emphasis import CELL_LEVEL, Emphasis

_TILTS = 3, 2, 1
"""Fine detail matters less than coarse. In eighths of a nat, like all gains."""
_CHANNELS = 3, 0, 2
"""Of luma, red less blue, and green less the others. Their mean keeps a quality's size about the same."""
_WINDOW = 16
"""Texture within about so many pixels hides an error."""
_FAINT_TEXTURE, _USUAL_TEXTURE, _MASKING = 0.012, 0.03, 0.25
"""A gain goes as this power of the texture's deviation, in peaks. Fainter texture hides nothing."""


def _means(values: np.ndarray, side: int) -> np.ndarray:
    """Of each square. Those at the far edges are filled by mirroring."""
    values = np.pad(values, [(0, -length % side) for length in values.shape], "symmetric")
    rows = values.reshape(-1, side, values.shape[1]).mean(axis=1)
    return rows.reshape(len(rows), -1, side).mean(axis=2)


def emphasis_for(plane: np.ndarray, peak: float) -> Emphasis:
    """Of opponent colours or grey. A cell depends on no other, so a quality looks alike everywhere."""
    channels = plane.shape[2]
    grey = (plane[..., 0] / (peak * np.sqrt(channels))).astype(np.float32)
    variances = np.maximum(_means(grey * grey, _WINDOW) - _means(grey, _WINDOW) ** 2, 0)
    # A cell's weight is the mean of its windows', so sky beside an edge is still cared for.
    weights = ((variances + _FAINT_TEXTURE**2) / _USUAL_TEXTURE**2) ** -_MASKING
    bins = np.log(_means(weights, (2 << CELL_LEVEL) // _WINDOW)) * (plan.BINS_PER_NAT / 2)
    return Emphasis(_CHANNELS[:channels], _TILTS, np.rint(bins).clip(-8, 8).astype(np.int64))


def without_hidden_colour(samples: np.ndarray) -> np.ndarray:
    """With a blend of the visible colours under fully transparent pixels. The last channel is opacity."""

    def blend(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        if counts.all() or counts.size == 1:
            return sums / np.maximum(counts, 1e-30)
        (height, width, _), halves = sums.shape, []
        for whole in (sums, counts):
            whole = np.pad(whole, ((0, height % 2), (0, width % 2), (0, 0)))
            halves.append(whole[::2, ::2] + whole[1::2, ::2] + whole[::2, 1::2] + whole[1::2, 1::2])
        around = blend(*halves)
        for _ in range(2):  # Linear interpolation, along each axis in turn.
            edged = np.concatenate([around[:1], around, around[-1:]])
            pairs = np.stack([0.75 * around + 0.25 * edged[:-2], 0.75 * around + 0.25 * edged[2:]], axis=1)
            around = pairs.reshape(-1, *around.shape[1:]).swapaxes(0, 1)
        return np.where(counts > 0, sums / np.maximum(counts, 1e-30), around[:height, :width])

    visible = samples[..., -1:] != 0
    if visible.all() or not np.isfinite(samples[..., :-1][visible[..., 0]]).all():
        return samples
    colours = blend(np.where(visible, samples[..., :-1], 0).astype(np.float64), visible.astype(np.float64))
    result = samples.copy()
    result[..., :-1] = np.where(
        visible, samples[..., :-1], colours if samples.dtype.kind == "f" else np.rint(colours)
    )
    return result
