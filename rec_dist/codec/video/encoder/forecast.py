"""Each frame's size and squared error at any step, roughly, from what the look ahead saw.

The constants were fitted to real codes of the training clips.
"""

from collections.abc import Container, Mapping

import numpy as np

from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.format.order import Link
from rec_dist.records import Signal

_ALONE_SIZE, _RESIDUAL_SIZE, _MOTION_SIZE = 0.58, 0.64, 1.5
"""Of the real codec to its stand-in."""
_LEAST_BYTES = 0.5
_UNSEEN_STEP, _UNSEEN_MOTION, _UNSEEN_ERROR = 1.4, 0.2, 0.28
"""How a frame that was left out compares with the nearest one that was not."""
_RESIDUAL_ERROR, _POWER = 1.17, 4.5
"""A frame's error is a soft maximum of its own and of that of its references."""
_MOTION_ERROR_POWER = 0.3
"""At a coarser step the motion is coarser too."""
_ROUNDING = 0.25, 2.4
"""What whole numbers add to a pixel's squared error, in RGB and through YUV."""


def forecast_steps(finest: float, coarsest: float) -> np.ndarray:
    """About half an octave apart."""
    return np.geomspace(finest, 1.001 * coarsest, 2 + int(2 * np.log2(coarsest / finest)))


class Forecast:
    """``steps`` are in peaks, and errors in the samples' units. Arrays have a value for each step."""

    def __init__(
        self, lookahead: Lookahead, fineness: Mapping[int, float], steps: np.ndarray, signal: Signal
    ) -> None:
        self._lookahead, self.steps, self._unit = lookahead, steps, signal.peak**2
        self.sizes: dict[int, np.ndarray] = {}
        self._unseen_sizes: dict[int, np.ndarray] = {}
        self._own_errors: dict[int, np.ndarray] = {}
        self._inherited_shares: dict[int, np.ndarray] = {}
        rounding = (
            _ROUNDING[signal.yuv is not None]
            * np.prod(signal.shape[1:3])
            * (np.dtype(signal.dtype).kind != "f")
        )
        coarser = np.clip(steps / lookahead.step, 1 / 4, 4)
        for frame, glimpse in lookahead.glimpses.items():
            own, alone = steps * 2.0 ** -fineness[frame], glimpse.field is None
            bits, error = glimpse.spectrum.bits_and_error(own)
            motion_bits = _MOTION_SIZE * glimpse.motion_bits * np.minimum(lookahead.step / steps, 4) ** 0.7
            self.sizes[frame] = (
                _LEAST_BYTES + ((_ALONE_SIZE if alone else _RESIDUAL_SIZE) * bits + motion_bits) / 8
            )
            # At fine steps all is coded again, and nothing inherited.
            self._inherited_shares[frame] = np.maximum(1 - error / (signal.raster.size * own**2), 0) * (
                not alone
            )
            error = error * self._unit * (1 if alone else _RESIDUAL_ERROR * coarser**_MOTION_ERROR_POWER)
            self._own_errors[frame] = error + np.minimum(rounding, 2 * error)
            if count := lookahead.left_out.get(frame):
                bits = _RESIDUAL_SIZE * glimpse.spectrum.bits_and_error(_UNSEEN_STEP * steps)[0]
                self._unseen_sizes[frame] = count * (_LEAST_BYTES + (bits + _UNSEEN_MOTION * motion_bits) / 8)

    def at(self, values: np.ndarray, step: float) -> float:
        return float(np.exp(np.interp(np.log(step), np.log(self.steps), np.log(values + 1e-300))))

    def error(self, link: Link, errors: Mapping[int, np.ndarray | float]) -> np.ndarray:
        """Of one frame, given those of its references. Those of another chain are taken to be alike."""
        known = [errors[other] for other in link.references if other in errors]
        inherited = self._inherited_shares[link.frame] * sum(known) / max(len(known), 1)
        return (self._own_errors[link.frame] ** _POWER + inherited**_POWER) ** (1 / _POWER)

    def total_size(
        self, counted: Container[int], coded: Container[int], ratios: Mapping[int, float]
    ) -> np.ndarray:
        """Of the counted frames that are not coded yet, each corrected by its ratio."""
        sizes = (
            (size * (frame not in coded) + self._unseen_sizes.get(frame, 0)) * ratios[frame]
            for frame, size in self.sizes.items()
            if frame in counted
        )
        return sum(sizes, 0 * self.steps)

    def total_error(
        self, counted: Container[int], known: Mapping[int, float], ratios: Mapping[int, float]
    ) -> np.ndarray:
        errors, total = {frame: error + 0 * self.steps for frame, error in known.items()}, 0 * self.steps
        for link in self._lookahead.links:
            if link.frame not in known:
                errors[link.frame] = self.error(link, errors) * ratios[link.frame]
        for frame, error in errors.items():
            if frame in counted:
                total = total + error
                if count := self._lookahead.left_out.get(frame):
                    own = np.minimum(self._own_errors[frame] / (error + 1e-300), 1)
                    total = total + count * error * (1 + _UNSEEN_ERROR * own**2)
        return total
