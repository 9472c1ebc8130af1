"""Video tiles: groups of frames, predicted from each other by motion, whose residuals are pyramid planes."""

from functools import partial

import numpy as np

from rec_dist.codec.common import rates
from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.common.grid import even_side
from rec_dist.codec.contract import BlockSearch
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.plane import Plane, encode_plane
from rec_dist.codec.video.encoder.frames import Footage, FrameEncoder
from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.encoder.rate import Limit, encode_to_target
from rec_dist.codec.video.format.frames import decode_frames
from rec_dist.codec.video.format.order import KEY_DISTANCE, Link
from rec_dist.codec.video.format.prior import still_prior
from rec_dist.errors import InputError
from rec_dist.kinds import KINDS
from rec_dist.native.threads import own_threads
from rec_dist.prior import Prior
from rec_dist.records import Curve, EncodedTile, Goal, Settings, Signal, TileCode

_LONGEST_SIDE = KINDS["video"].tile_side
_SMALL_FRAME_PIXELS = 2**18
_COARSEST_STEP = 128.0
"""In peaks, like all steps below. It leaves nothing to code."""
_USUAL_STEP, _USUAL_BPP = 24 / 255, 0.06
_BOUND_IN_STEPS = 2.0
_TUNED_DISTANCE = 8


def tile_shape(signal: Signal, prior: Prior, tile: int | None = None) -> tuple[int, ...]:
    """33 frames, or 65 of small ones. ``tile`` is the side in pixels."""
    count, *sides, channels = signal.shape
    height, width = (min(tile, side) if tile else even_side(side, _LONGEST_SIDE) for side in sides)
    keys = 4 if height * width <= _SMALL_FRAME_PIXELS else 2
    return _even_groups(count, keys * KEY_DISTANCE + 1), height, width, channels


def _even_groups(count: int, most: int) -> int:
    """Each group pays for one frame coded alone, so none should be a sliver."""
    return -(-count // -(-count // most))


def _check(samples: np.ndarray, signal: Signal) -> np.ndarray:
    samples = np.asarray(samples, signal.dtype)
    if samples.dtype.kind == "f" and not all(np.abs(frame).max() <= 64 * signal.peak for frame in samples):
        raise InputError("a video's values must be finite and near its range; kind array takes any")
    return samples


def _step_limits(signal: Signal, goal: Goal) -> tuple[float, float]:
    """Below a tenth of an integer all is exact."""
    integers = np.dtype(signal.dtype).kind != "f"
    finest, coarsest = max(0.1 * integers / signal.peak, 2.0**-26), _COARSEST_STEP
    if goal.max_error is not None:
        bound = np.floor(goal.max_error) + 0.5 if integers else goal.max_error
        coarsest = min(coarsest, bound / _BOUND_IN_STEPS / signal.peak)
    if goal.max_squared_error is not None and goal.step:
        # A flat tile among others would have to be ruined to use up its share of the error.
        coarsest = min(coarsest, 2 * goal.step / signal.peak)
    return finest, max(finest, coarsest)


def _first_step(signal: Signal, goal: Goal) -> float:
    """Good to a factor of two or three, which is enough for looking ahead."""
    samples = np.prod(signal.shape, dtype=float)
    if goal.step:
        return goal.step / signal.peak
    if goal.max_bytes is not None:
        return _USUAL_STEP * (_USUAL_BPP * samples / (24 * max(goal.max_bytes, 1))) ** 0.7
    if goal.max_squared_error is not None:
        return 4 * np.sqrt(goal.max_squared_error / samples) / signal.peak
    return (
        _COARSEST_STEP
        if goal.max_error is not None
        else rates.quality_step(rates.DEFAULT_QUALITY, signal) / signal.peak
    )


def _code_plane(
    prior: Prior,
    effort: Effort,
    sections: SectionWriter,
    plane: np.ndarray,
    guide: np.ndarray | None,
    finest: int,
    link: Link,
) -> np.ndarray:
    own = Plane(plane, still_prior(prior)) if guide is None else Plane(plane, prior, guide, finest)
    if link.distance < _TUNED_DISTANCE:
        return encode_plane(sections, own, effort.unfitted())
    if not effort.fit_steps:
        return encode_plane(sections, own, effort)
    from rec_dist.codec.pyramid.encoder.tuning import better_tuning  # Only fine-tuning needs JAX.

    return encode_plane(sections, own, effort, tuning=better_tuning(own, effort))


def encode_tile(
    samples: np.ndarray,
    signal: Signal,
    prior: Prior,
    goal: Goal,
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> EncodedTile:
    samples, effort = _check(samples, signal), Effort.of(settings, block_search)
    if settings.effort != "best" and settings.fit_steps is None:
        effort = effort.unfitted()
    finest, coarsest = _step_limits(signal, goal)
    step = float(np.clip(_first_step(signal, goal), finest, coarsest))
    with own_threads():
        lookahead = Lookahead(samples, signal.peak, step)
        footage = Footage(
            samples, signal, lookahead, step, partial(_code_plane, prior, effort), goal.max_error
        )
        limit = goal.max_squared_error if goal.max_bytes is None else goal.max_bytes
        if limit is not None:
            return encode_to_target(
                footage, Limit(goal.max_bytes is not None, limit, finest, coarsest)
            ).result()
        encoder = FrameEncoder(footage, step)
        for _ in samples:
            encoder.encode_next(step)
        return encoder.result()


def survey_tile(samples: np.ndarray, signal: Signal, prior: Prior) -> Curve:
    with own_threads():
        lookahead = Lookahead(_check(samples, signal), signal.peak, _USUAL_STEP)
    steps, sizes, errors = lookahead.curves(*_step_limits(signal, Goal()))
    return Curve(steps * signal.peak, sizes.sum(axis=1), errors.sum(axis=1) * signal.peak**2)


def decode_tile(code: TileCode, signal: Signal, prior: Prior, preview: int = 0) -> np.ndarray:
    """``codec.registry`` has already refused a preview."""
    with own_threads(), np.errstate(over="ignore", invalid="ignore"):
        return decode_frames(code, signal, prior)
