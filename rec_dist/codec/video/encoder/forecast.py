"""Each frame's size and squared error at any step, roughly, from what the look ahead saw.

The constants were fitted to real codes of the training clips.
"""

from collections.abc import Container, Mapping

import numpy as np

from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.format.order import Link
from rec_dist.records import Signal

_ALONE_SIZE, _RESIDUAL_SIZE, _MOTION_SIZE = 0.62, 0.94, 0.93
"""Of the real codec to its stand-in."""
_RESIDUAL_FALL, _MOTION_RISE = -0.12, 0.09
"""Powers of the distance to the references, on those."""
_LEAST_BYTES = 0.2
_UNSEEN_STEP, _UNSEEN_SIZE, _UNSEEN_MOTION, _UNSEEN_ERROR = 1.4, 0.64, 0.2, 0.22
"""How a frame that was left out compares with the nearest one that was not."""
_RESIDUAL_ERROR, _MOST_INHERITED = 1.02, 0.35
"""Of the stand-in's error; and in squared steps, since a residual codes away the rest."""
_KEY_OVERLAP, _OVERLAP, _OVERLAP_PER_OCTAVE, _EVEN = 2.5, 2.36, 0.16, 2.23
"""A frame's own error and the inherited one are partly the same detail, the more so at a distance."""
_COPY_SHARE = 0.3
"""Of its error. A frame that changes less is nearly a copy, which no step or lesson makes better."""
_MOTION_ERROR_POWER = 0.31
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
        self._most_inherited: dict[int, np.ndarray] = {}
        rounding = (
            _ROUNDING[signal.yuv is not None]
            * np.prod(signal.shape[1:3])
            * (np.dtype(signal.dtype).kind != "f")
        )
        coarser = np.clip(steps / lookahead.step, 1 / 4, 4)
        for link in lookahead.links:
            frame, glimpse = link.frame, lookahead.glimpses[link.frame]
            own, alone = steps * 2.0 ** -fineness[frame], glimpse.field is None
            bits, error = glimpse.spectrum.bits_and_error(own)
            motion_bits = _MOTION_SIZE * glimpse.motion_bits * np.minimum(lookahead.step / steps, 4) ** 0.7
            motion_bits *= link.distance**_MOTION_RISE
            bits *= _ALONE_SIZE if alone else _RESIDUAL_SIZE * link.distance**_RESIDUAL_FALL
            self.sizes[frame] = _LEAST_BYTES + (bits + motion_bits) / 8
            if not alone:
                self._most_inherited[frame] = _MOST_INHERITED * signal.raster.size * own**2 * self._unit
            error = error * self._unit * (1 if alone else _RESIDUAL_ERROR * coarser**_MOTION_ERROR_POWER)
            self._own_errors[frame] = error + np.minimum(rounding, 2 * error)
            if count := lookahead.left_out.get(frame):
                bits = _UNSEEN_SIZE * glimpse.spectrum.bits_and_error(_UNSEEN_STEP * steps)[0]
                self._unseen_sizes[frame] = count * (_LEAST_BYTES + (bits + _UNSEEN_MOTION * motion_bits) / 8)

    def at(self, values: np.ndarray, step: float) -> float:
        return float(np.exp(np.interp(np.log(step), np.log(self.steps), np.log(values + 1e-300))))

    def error(self, link: Link, errors: Mapping[int, np.ndarray | float]) -> np.ndarray:
        """Of one frame, given those of its references. Those of another chain are taken to be alike."""
        known = [errors[other] for other in link.references if other in errors]
        own = self._own_errors[link.frame]
        if not known or link.frame not in self._most_inherited:
            return own
        inherited = sum(known) / len(known)
        kept = inherited / np.hypot(1, inherited / self._most_inherited[link.frame])
        overlap = _KEY_OVERLAP if link.mirror > 0 else _OVERLAP + _OVERLAP_PER_OCTAVE * np.log2(link.distance)
        error = own + kept * (1 - overlap * own / (own + _EVEN * inherited + 1e-300))
        return error + (1 - self._freshness(link, inherited)) * np.maximum(inherited - error, 0)

    def _freshness(self, link: Link, error: np.ndarray | float) -> np.ndarray:
        """From 1 down to 0, for a frame that only copies its references."""
        return np.minimum(self._own_errors[link.frame][-1] / (_COPY_SHARE * error + 1e-300), 1)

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
                error = self.error(link, errors)
                errors[link.frame] = error * ratios[link.frame] ** self._freshness(link, error)
        for frame, error in errors.items():
            if frame in counted:
                total = total + error
                if count := self._lookahead.left_out.get(frame):
                    own = np.minimum(self._own_errors[frame] / (error + 1e-300), 1)
                    total = total + count * error * (1 + _UNSEEN_ERROR * own**2)
        return total
