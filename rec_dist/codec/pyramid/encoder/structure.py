"""A perceptual loss in NumPy or JAX, after multi-scale SSIM (Wang, Simoncelli and Bovik, 2003).

An error counts for less where the picture varies close by, and for more where it takes that variation away.
"""

from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.layers import Array, namespace

_SCALE_WEIGHTS = 0.2, 0.45, 0.6, 0.6
"""Of the picture, and of it halved again and again."""
_FLOOR = 0.06
"""In peaks. Fainter texture hides nothing."""
_MASKING = 0.8
SHARE = 0.6
"""Of a distortion. The rest is the squared error as the emphasis weighs it, which also holds the colours."""


def _blurred(x: Array) -> Array:
    """Twice by ``[1, 2, 1]`` each way, on ``[height, width, channels]``."""
    xp = namespace(x)
    x = xp.pad(x, ((2, 2), (2, 2), (0, 0)), mode="edge")
    x = x[:-4] + x[4:] + 4 * (x[1:-3] + x[3:-1]) + 6 * x[2:-2]
    return (x[:, :-4] + x[:, 4:] + 4 * (x[:, 1:-3] + x[:, 3:-1]) + 6 * x[:, 2:-2]) / 256


def _variance(x: Array) -> Array:
    return _blurred((x - _blurred(x)) ** 2)


def _halved(x: Array) -> Array:
    x = namespace(x).pad(x, ((0, len(x) % 2), (0, x.shape[1] % 2), (0, 0)), mode="edge")
    return x.reshape(len(x) // 2, 2, -1, 2, x.shape[2]).mean(axis=(1, 3))


class Look(NamedTuple):
    """A picture, and how to judge its errors. Both are in one unit, times the emphasis's channel gains."""

    picture: Array
    peak: Array
    factor: Array = 1.0

    def loss(self, error: Array) -> Array:
        picture, total, floor = self.picture, 0.0, (_FLOOR * self.peak) ** 2
        for scale, weight in enumerate(_SCALE_WEIGHTS):
            texture = (_variance(picture) + _variance(picture + error)) / floor
            total += weight * 4**scale * (_variance(error) * (1 + 4 * texture) ** -_MASKING).sum()
            picture, error = _halved(picture), _halved(error)
        return self.factor * total

    def matched(self, error: np.ndarray, energy: float) -> "Look":
        """One whose loss of this error is ``energy``, so that a step means about the same under both."""
        return self._replace(factor=self.factor * energy / max(float(self.loss(error)), 1e-30))
