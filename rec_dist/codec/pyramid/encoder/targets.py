"""Finds the step at which a ``pyramid`` tile meets its goal, nearly always with one real encode.

The estimate gives a step, and a rehearsal corrects it. The real encode is then steered to a size as it goes,
or aimed just past a quality, and touch-ups close what is left.
"""

import zlib
from bisect import bisect_left, bisect_right
from dataclasses import replace

import numpy as np

from rec_dist.codec.common import rates
from rec_dist.codec.common.exact import valid
from rec_dist.codec.contract import BlockSearch
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.pacer import Cost, Pacer, Stage
from rec_dist.codec.pyramid.encoder.perceptual import without_hidden_colour
from rec_dist.codec.pyramid.encoder.tile import Attempt, Tile
from rec_dist.codec.pyramid.format import tile as pyramid
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.errors import InputError, TargetError
from rec_dist.prior import Prior
from rec_dist.records import Curve, EncodedTile, Goal, Settings, Signal

_MOST_REHEARSALS, _MOST_ENCODES = 6, 12
_LEVEL_BITS = 30
"""What a level costs even if it is empty."""
_NEAR = 0.12
"""How far, in the logarithm of the step, the estimate's slope is trusted."""
_WINDOW, _AIM, _MENDABLE = (10 ** (-decibels / 10) for decibels in (0.195, 0.08, 0.05))
_TOUCH_UP_BYTES = 5
"""The least that a list of touch-ups takes."""
_SEARCHED_SHARE, _UNSTEERED_BYTES, _FILLED_SHARE = 0.97, 24, 0.99
"""Of a size: what the search must use, less the bytes that it cannot steer, and what must be filled."""
_PATIENCE, _SMALL_TILE = 3, 200_000
"""After so many codes that meet the goal, the best is kept. A tile of fewer samples may try longer."""
_COARSER, _FINER = 1.3, 1.2
"""While no code meets the goal, each try moves the step by a further such factor."""
_MENDABLE_STEPS, _CAUTIONS = 100, (1.1, 1.5, 3)
"""A miss of so many squared steps is always mended: by these multiples of it, as rounding spoils some."""
_MOST_OVER_SHARED, _MOST_DEVIATIONS = 1.6, 32
"""A step is at most this times the one that an item's tiles share, or else this times the error allowed."""
_CHEAP_MEND = 1.25
"""Touch-ups that make a code larger than this are no bargain: a finer step is tried too."""
_LISTED_STEP, _RANGED_STEPS = 0.5, (0.7, 1.0, 1.5, 2.5, 4.0)
"""As shares of a bound, where its corrections are a sparse list and where they are range coded."""
_ARRAY_NARROWING = 3
"""An array is wanted at several times a picture's bits a sample, and the search's time goes by the bits."""
_WHITE = 1.2
"""An estimated error of so many squared steps is white noise, which corrections code the better."""


class _StepFinder:
    """Steps towards one at which a measured size or error is ``wanted``, by the slope of its estimate."""

    def __init__(self, tile: Tile, by_size: bool, wanted: float, coarsest: float) -> None:
        self._tile, self._by_size, self.wanted = tile, by_size, wanted
        self._limits = tile.finest_step, coarsest
        tile.choose_variant(self._solve(1))
        self.step = self._solve(1)
        self.restart()

    @property
    def _curve(self) -> np.ndarray:
        return self._tile.sizes if self._by_size else self._tile.estimate.squared_errors

    def _solve(self, ratio: float) -> float:
        return float(np.clip(self._tile.estimate.step_for(self._curve, self.wanted / ratio), *self._limits))

    def restart(self) -> None:
        self._bracket: dict[bool, tuple[float, float]] = {}

    def learn(self, step: float, measured: float) -> float:
        """Move the step, and return how far."""
        measured = max(measured, 1e-300)
        miss = float(np.log(measured) - np.log(max(self.wanted, 1e-300)))
        too_coarse = (miss > 0) != self._by_size
        self._bracket[too_coarse] = np.log(step), miss
        if len(self._bracket) == 2:
            (fine, fine_miss), (coarse, coarse_miss) = self._bracket[False], self._bracket[True]
            self.step = float(
                np.exp(fine + (coarse - fine) * np.clip(fine_miss / (fine_miss - coarse_miss), 0.1, 0.9))
            )
        else:
            guess = np.log(
                self._solve(measured / max(self._tile.estimate.at(self._curve, step), 1e-300)) / step
            )
            # Where the estimate is flat it can point anywhere, or nowhere.
            distance = np.clip(-guess if too_coarse else guess, min(abs(miss) / 4, 0.1), 2 + abs(miss))
            self.step = float(np.clip(step * np.exp(-distance if too_coarse else distance), *self._limits))
        return abs(float(np.log(self.step / step)))

    def rehearse(self, effort: Effort) -> Attempt:
        for _ in range(_MOST_REHEARSALS):
            rehearsal = self._tile.attempt(self.step, effort.rehearsal())
            measured = rehearsal.size if self._by_size else rehearsal.squared_error
            if self.learn(rehearsal.header.step, measured) < _NEAR:
                break
        self.restart()
        return rehearsal


def _forecast(tile: Tile, earlier: Attempt, step: float) -> dict[Stage, Cost]:
    """What each vector will cost at ``step``. Fine levels depend on the step far more than coarse ones."""
    own = tile.estimate
    growth = [own.at(bits, step) / own.at(bits, earlier.header.step) for bits in own.level_bits + _LEVEL_BITS]
    return {stage: cost.times(growth[-stage[1]]) for stage, cost in earlier.costs.items()}


def _fill(attempt: Attempt, max_bytes: int) -> Attempt:
    spare = max_bytes - attempt.size
    if spare < _TOUCH_UP_BYTES or not attempt.squared_error:
        return attempt
    counts = range(1, min(len(attempt.worst[0]), 4 * spare) + 1)
    count = bisect_right(counts, spare, key=attempt.touch_up_bytes)
    filled = attempt.touched_up(count) if count else attempt
    return filled if filled.size <= max_bytes and filled.squared_error <= attempt.squared_error else attempt


def _to_size(tile: Tile, effort: Effort, max_bytes: int) -> Attempt:
    search = _StepFinder(tile, True, max_bytes, tile.coarsest_step)
    earlier, fitting, smallest = search.rehearse(effort), [], np.inf
    for tries in range(_MOST_ENCODES):
        held_back = earlier.size - earlier.sections.size + tries * (1 + max_bytes // 1000)
        attempt = tile.attempt(
            search.step, effort, Pacer(max_bytes - held_back, _forecast(tile, earlier, search.step))
        )
        smallest = min(smallest, attempt.size)
        if attempt.size <= max_bytes:
            fitting.append(_fill(attempt, max_bytes))
            searched = attempt.size >= _SEARCHED_SHARE * max_bytes - _UNSTEERED_BYTES
            used = searched and fitting[-1].size >= min(
                _FILLED_SHARE * max_bytes, max_bytes - _TOUCH_UP_BYTES + 1
            )
            if (
                used
                or not attempt.squared_error
                or search.step <= tile.finest_step
                or len(fitting) == _PATIENCE
            ):
                break
        # Steering hides how wrong the step was, so the next one goes by what the vectors asked for.
        earlier = attempt
        search.learn(
            attempt.header.step, attempt.size + sum(cost.withheld for cost in attempt.costs.values()) / 8
        )
        if not fitting:
            search.step *= _COARSER**tries
    if not fitting and tile.max_error is None:
        last = tile.attempt(tile.coarsest_step, effort)
        smallest, fitting = min(smallest, last.size), [last] * (last.size <= max_bytes)
    if not fitting:
        if tile.max_error is not None:
            smallest = min(smallest, tile.attempt(_bound_step(tile), effort).size)
        raise TargetError(f"the target leaves a tile {max_bytes:,} bytes, and it needs at least {smallest:,}")
    return min(fitting, key=lambda attempt: attempt.squared_error)


def _mend(attempt: Attempt, allowed: float) -> Attempt:
    """Touch up a near miss until it is none."""
    excess = attempt.squared_error - allowed
    if excess <= 0 or attempt.squared_error * _MENDABLE > allowed + _MENDABLE_STEPS * attempt.header.step**2:
        return attempt
    gains = np.cumsum(attempt.worst[1] ** 2) * attempt.header.step**2
    for caution in _CAUTIONS:
        mended = attempt.touched_up(bisect_left(gains, caution * excess) + 1)
        if mended.squared_error <= allowed:
            return mended
    return attempt


def _to_error(tile: Tile, effort: Effort, allowed: float, coarsest: float) -> Attempt:
    # With the second generation, a picture's search ends about as far past its rehearsal as it is aimed.
    outdoes = tile.model.exact and tile.signal.kind == "image"
    search = _StepFinder(tile, False, allowed * (1 if outdoes else _AIM), coarsest)
    search.rehearse(effort)
    search.wanted, meeting = allowed * _AIM, []
    # The error of a small tile is a matter of chance, and trying again costs little.
    patience = _PATIENCE if tile.samples.size > _SMALL_TILE else _MOST_ENCODES // 2
    for tries in range(_MOST_ENCODES):
        step = search.step
        attempt = tile.attempt(step, effort)
        mended = _mend(attempt, allowed)
        if mended.squared_error <= allowed:
            meeting.append(mended)
            if mended.squared_error >= allowed * _WINDOW and mended.size <= _CHEAP_MEND * attempt.size + 2:
                return mended
            if step >= coarsest or len(meeting) == patience or not allowed:
                break
        elif step <= tile.finest_step:
            break
        search.learn(attempt.header.step, attempt.squared_error)
        if not meeting and tries > 2:
            search.step = max(search.step / _FINER ** (tries - 2), tile.finest_step)
    if not meeting:
        raise TargetError("only the exact samples are near enough")
    return min(meeting, key=lambda attempt: attempt.size)


def _bound_step(tile: Tile) -> float:
    """The step at which the code and a bound's corrections together are about smallest."""
    assert tile.max_error is not None
    bound = np.floor(tile.max_error) + 0.5 if tile.integers else tile.max_error
    if not tile.model.exact or bound * _LISTED_STEP < tile.finest_step:
        return bound * _LISTED_STEP
    tile.choose_variant(bound * _RANGED_STEPS[0])
    errors = tile.estimate.squared_errors / tile.samples.size
    noisy = [
        share
        for share in _RANGED_STEPS
        if tile.estimate.at(errors, share * bound) > _WHITE * (share * bound) ** 2
    ]
    return bound * max(noisy, default=_RANGED_STEPS[0])


def _to_goal(tile: Tile, effort: Effort, goal: Goal) -> Attempt:
    if goal.max_bytes is not None:
        return _to_size(tile, effort, goal.max_bytes)
    coarsest = tile.coarsest_step if goal.max_error is None else _bound_step(tile)
    if goal.max_squared_error is not None:
        # A nearly flat tile could use up its share of the error only by ruining the little that it holds.
        deviation = (goal.max_squared_error / tile.samples.size) ** 0.5
        coarsest = min(coarsest, _MOST_OVER_SHARED * goal.step if goal.step else _MOST_DEVIATIONS * deviation)
        return _to_error(tile, effort, goal.max_squared_error, max(coarsest, tile.finest_step))
    usual = rates.quality_step(rates.DEFAULT_QUALITY, tile.signal) if goal.max_error is None else coarsest
    step = max(min(goal.step or usual, coarsest), tile.finest_step)
    tile.choose_variant(step)
    return tile.attempt(step, effort)


def _tuned_if_better(tile: Tile, effort: Effort, goal: Goal) -> Attempt:
    plain = _to_goal(tile, effort, goal)
    if not effort.fit_steps or not plain.squared_error:
        return plain
    tile.tune(plain, effort)
    try:
        tuned = _to_goal(tile, effort, goal)
    except TargetError:
        return plain

    def cost(attempt: Attempt) -> float:
        if goal.max_bytes is not None:
            return attempt.distortion(plain)
        if goal.max_squared_error is not None or (goal.max_error is not None and not goal.step):
            return attempt.size
        return attempt.size * 8 * np.log(2) + attempt.distortion(plain) / plain.header.step**2 / 2

    return min(plain, tuned, key=cost)


def _verbatim_within(tile: Tile, max_bytes: int) -> EncodedTile | None:
    """The exact samples, if they fit. A quick look at every eighth row spares photos the attempt."""
    rows = tile.samples[::8]
    if len(zlib.compress(rows.tobytes(), 1)) * len(tile.samples) / len(rows) > 5 * max_bytes + 8192:
        return None
    code = pyramid.pack_verbatim(tile.samples, tile.max_error == 0 and not tile.signal.is_plain)
    return EncodedTile(code, 0.0, 0.0, tile.counted) if code.size <= max_bytes else None


def encode_tile(
    samples: np.ndarray,
    signal: Signal,
    prior: Prior,
    goal: Goal,
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> EncodedTile:
    if signal.exact:
        code = pyramid.pack_verbatim(np.ascontiguousarray(samples, signal.dtype), smooth=True)
        return EncodedTile(code, 0.0, 0.0, int(valid(samples, signal).sum()))
    for_the_eye = settings.tune == "perceptual" and signal.kind == "image"
    if for_the_eye and not load_model(prior).exact:
        raise InputError(
            f"tuning for the eye needs a prior of the second generation, and {prior.digest[:8]} is not"
        )
    # A bound or a PSNR is a promise about every sample, seen or not.
    if for_the_eye and signal.alpha and goal.max_error is None and goal.max_squared_error is None:
        samples = without_hidden_colour(np.asarray(samples, signal.dtype))
    tile = Tile(samples, signal, prior, goal.max_error, goal.stray_error, goal.abuts, for_the_eye)
    effort = Effort.of(settings, block_search)
    if signal.kind == "array":
        effort = replace(effort, beam=effort.beam // _ARRAY_NARROWING)
    try:
        coded = _tuned_if_better(tile, effort, goal).result()
    except TargetError:
        if verbatim := _verbatim_within(tile, 2**62 if goal.max_bytes is None else goal.max_bytes):
            return verbatim
        raise
    limit = goal.max_bytes if goal.max_bytes and coded.squared_error else coded.code.size
    return _verbatim_within(tile, limit) or coded


def survey_tile(samples: np.ndarray, signal: Signal, prior: Prior) -> Curve:
    tile = Tile(samples, signal, prior)
    every = slice(None, None, 2)
    return Curve(tile.estimate.steps[every], tile.sizes[every], tile.estimate.squared_errors[every])
