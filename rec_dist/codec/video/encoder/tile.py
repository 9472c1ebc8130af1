"""Encodes or surveys one video tile: a spine, a group, or one that needs no other."""

from dataclasses import replace
from functools import partial

import numpy as np

from rec_dist.codec.common import rates
from rec_dist.codec.contract import BlockSearch, Footage, Samples
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.video.encoder.forecast import forecast_steps
from rec_dist.codec.video.encoder.frames import FrameEncoder, Outlook, Tile
from rec_dist.codec.video.encoder.limit import Limit
from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.encoder.pilot import Pilot
from rec_dist.codec.video.encoder.rate import encode_to_target
from rec_dist.codec.video.encoder.second import SecondWriter
from rec_dist.codec.video.encoder.writer import Writer
from rec_dist.codec.video.format.frames import generation_of
from rec_dist.codec.video.format.generation import Generation
from rec_dist.codec.video.format.order import Order, Stack, halvings, links_of
from rec_dist.codec.video.format.second import Second
from rec_dist.codec.video.format.spine import with_step
from rec_dist.codec.video.tiling import SURVEYED_GAP, surveyed_keys
from rec_dist.errors import InputError
from rec_dist.prior import Prior
from rec_dist.records import Curve, EncodedTile, Goal, Settings, Signal

_COARSEST_STEP = 128.0
"""In peaks, like all steps below. It leaves nothing to code."""
_USUAL_STEP, _USUAL_BPP = 24 / 255, 0.04
_BOUND_IN_STEPS = 2.0
_STEP_IN_ERRORS = 7.0
_LOOK_AGAIN = 1.8
"""Motion that was found for a step so far off gives poor weights."""
_PROBED_GAPS = 4
_SURVEYED_STEPS = 2.0 ** np.arange(-8, 3, 2)
"""At which the weights are found. Those at any other are interpolated."""


def _footage(samples: Samples, signal: Signal) -> Footage:
    if isinstance(samples, Footage):
        return samples
    samples = np.asarray(samples, signal.dtype)
    if samples.dtype.kind == "f" and not all(np.abs(frame).max() <= 64 * signal.peak for frame in samples):
        raise InputError("a video's values must be finite and near its range; kind array takes any")
    return Footage(range(len(samples)), samples)


def _step_limits(signal: Signal, goal: Goal, is_chained: bool) -> tuple[float, float]:
    """Below a tenth of an integer all is exact."""
    integers = np.dtype(signal.dtype).kind != "f"
    finest, coarsest = max(0.1 * integers / signal.peak, 2.0**-26), _COARSEST_STEP
    if goal.max_error is not None:
        bound = np.floor(goal.max_error) + 0.5 if integers else goal.max_error
        coarsest = min(coarsest, bound / _BOUND_IN_STEPS / signal.peak)
    if goal.max_squared_error is not None and goal.step and not is_chained:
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
        return _STEP_IN_ERRORS * np.sqrt(goal.max_squared_error / samples) / signal.peak
    return (
        _COARSEST_STEP
        if goal.max_error is not None
        else rates.quality_step(rates.DEFAULT_QUALITY, signal) / signal.peak
    )


def _writer(generation: Generation, effort: Effort, between_chains: bool) -> Writer:
    if isinstance(generation, Second):
        return SecondWriter(generation, effort, between_chains)
    from rec_dist.codec.video.encoder.first import FirstWriter  # Only it needs constriction.

    return FirstWriter(generation, effort)  # type: ignore[arg-type]


def _probes(order: Order, seen: Order) -> Order:
    """In a few gaps between key frames: the middle, the middle of one half, and so on as far as was seen."""
    keys, links = {link.frame for link in links_of(order) if link.mirror > 0}, links_of(seen)
    stack = [link for link in links if link.mirror < 0 and keys.issuperset(link.references)]
    stack, stacks = stack[:: -(-len(stack) // _PROBED_GAPS) or 1], list[Stack]()
    while stack:
        stacks += [tuple(stack)]
        halves = (
            [half for half in links if set(half.references) == {link.frame, link.pair[turn % 2]}]
            for turn, link in enumerate(stack, len(stacks))
        )
        stack = [link for found in halves for link in found]
    return stacks


def _look_ahead(
    footage: Footage, signal: Signal, prior: Prior, goal: Goal, effort: Effort, step: float
) -> Pilot:
    generation, tools, place = generation_of(signal, prior), Second(signal, prior), footage.place
    given, groups, between_chains = [], 0, False
    if place is None:
        seen = order = generation.whole_order()
        counted = shown = range(signal.shape[0])
    elif place.is_spine:
        order, counted = tools.spine_order(place.chains, place.number), place.chains.chain(place.number)
        seen, shown = [*order, *halvings(surveyed_keys(place), 1, SURVEYED_GAP)], range(0)
        groups = -(-len(counted) // place.chains.group_frames)
    else:
        ends = place.chains.ends(place.number)
        seen = order = halvings(ends, tools.stack)
        counted = shown = place.chains.group(place.number)
        given = [place.keys[key].picture for key in ends]
        step, between_chains = place.keys[ends[0]].step or step, len(place.chains.needed(place.number)) > 1
    new_writer, limits = (
        partial(_writer, generation, effort, between_chains),
        _step_limits(signal, goal, place is not None),
    )
    probes = (
        _probes(order, seen) if goal.max_squared_error is not None and isinstance(generation, Second) else ()
    )
    tile = Tile(signal, footage, generation, new_writer, order, shown, given, goal.max_error, limits, probes)

    def pilot_at(step: float) -> Pilot:
        lookahead = Lookahead(tools, footage.__getitem__, seen, float(np.clip(step, *limits)))
        return Pilot(Outlook(tile, lookahead, lookahead.step), goal.max_bytes is not None, counted, groups)

    pilot, limit = pilot_at(step), _limit(goal)
    if limit is None or given:
        return pilot
    step = pilot.step(FrameEncoder(pilot.outlook), limit)
    return pilot if 1 / _LOOK_AGAIN < step / pilot.outlook.step < _LOOK_AGAIN else pilot_at(step)


def _limit(goal: Goal) -> float | None:
    return goal.max_squared_error if goal.max_bytes is None else goal.max_bytes


def encode(
    samples: Samples,
    signal: Signal,
    prior: Prior,
    goal: Goal,
    settings: Settings,
    block_search: BlockSearch | None,
) -> EncodedTile:
    effort = Effort.of(settings, block_search)
    if settings.effort != "best" and settings.fit_steps is None:
        effort = effort.unfitted()
    pilot = _look_ahead(_footage(samples, signal), signal, prior, goal, effort, _first_step(signal, goal))
    if (limit := _limit(goal)) is not None:
        encoder = encode_to_target(pilot, Limit(pilot.by_size, limit, goal.slack))
        return with_step(encoder.result(), encoder.steps[0]) if pilot.groups else encoder.result()
    encoder = FrameEncoder(pilot.outlook)
    while not encoder.done:
        encoder.encode_next(pilot.outlook.step)
    return encoder.result()


def survey(samples: Samples, signal: Signal, prior: Prior) -> Curve:
    pilot = _look_ahead(_footage(samples, signal), signal, prior, Goal(), Effort.of(Settings()), _USUAL_STEP)
    outlooks, start = (
        [replace(pilot.outlook, step=step) for step in _SURVEYED_STEPS],
        FrameEncoder(pilot.outlook),
    )
    steps = forecast_steps(*pilot.outlook.tile.limits)
    places = np.interp(np.log(steps), np.log(_SURVEYED_STEPS), np.arange(len(outlooks)))
    shares = np.maximum(1 - np.abs(places - np.arange(len(outlooks))[:, None]), 0)
    sizes, errors = (
        (
            shares * [replace(pilot, outlook=outlook, by_size=by_size).totals(start) for outlook in outlooks]
        ).sum(axis=0)
        for by_size in (True, False)
    )
    return Curve(steps * signal.peak, sizes + rates.LEAST_TILE_BYTES, errors, start.squared_error)
