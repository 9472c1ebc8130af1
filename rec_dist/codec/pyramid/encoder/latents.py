"""The search for the blocks of a vector of latents."""

from collections.abc import Callable

import numpy as np

from rec_dist.codec.common.bits import BitWriter
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.posterior import Gaussian, Tilted, tilt
from rec_dist.codec.pyramid.format import plan as plans
from rec_dist.codec.pyramid.format.latents import STREAMS, block_runs, decode_blocks
from rec_dist.sampling.blocks import astar
from rec_dist.sampling.blocks.chain_search import search_chain
from rec_dist.sampling.randomness import signs

Allowance = Callable[[float], float]
"""Turns the bits that a posterior asks for into the bits that it may have."""
Terms = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""For these latents, ``q`` and ``l`` of their posterior's log density ratio ``l c - q c² / 2``."""
_GENEROSITY = 1.03
"""A search needs a little more than the KL to come as near as a sample would."""
_LEAST_LOG_STD, _FARTHEST = -5.0, 6.0
"""No candidate lies nearer to a value, or farther out, so more bits would buy nothing."""
_LEAST_BITS = 6
"""A lone block or two find nothing better than the mean, among latents that need so little."""


def _find(
    effort: Effort, quadratic: np.ndarray, linear: np.ndarray, starts: np.ndarray, number: int
) -> np.ndarray:
    blocks = effort.blocks
    if not blocks.astar_bits:
        signed = linear * signs(blocks.seed, number * STREAMS + 1, len(linear))
        return search_chain(quadratic, signed, starts, effort.beam)
    found = []
    for _, own, filled, stream in block_runs(starts, number):
        terms = np.zeros((2, *filled.shape), np.float32)
        terms[:, filled] = quadratic[own], linear[own]
        find = effort.block_search or astar.search_blocks
        found.append(find(terms[0], terms[1], blocks.bits, blocks.seed, stream, effort.threads))
    return np.concatenate(found)


def _rehearse(effort: Effort, posterior: Tilted, quadratic: np.ndarray, number: int) -> np.ndarray:
    # The extra noise costs as much distortion as the search would lose.
    extra = effort.search_loss * np.log1p(quadratic) / np.maximum(quadratic, 1e-3)
    noise = np.random.default_rng(number).standard_normal(len(quadratic), np.float32)
    return posterior.mean + np.sqrt(posterior.variance + extra) * noise


def send(
    stream: BitWriter, effort: Effort, number: int, bins: np.ndarray, terms: Terms, allow: Allowance
) -> tuple[np.ndarray, np.ndarray]:
    """Code the plane's vector ``number``, and return what ``receive_coded`` will."""
    plan, bits = plans.make_plan(bins, effort.blocks.seed, number * STREAMS), effort.blocks.bits
    quadratic, linear = (term.astype(np.float32, copy=False) for term in terms(plan.order))
    posterior = tilt(quadratic, linear)
    allowed = allow(_GENEROSITY * max(float(posterior.kl_nats.sum()), 0) / np.log(2))
    # Rungs lie half a square root apart, so this rounds to the nearest.
    rung = plans.rung_below(int((allowed + allowed**0.5 / 2) / bits)) if allowed > _LEAST_BITS else 0
    if len(plan.order):
        stream.write_signed(rung - plans.rung_below(plan.predicted_bits // bits), 1)
    if not len(plan.order) or not (count := plans.block_count(rung)):
        return plan.order[:0], np.zeros(0)
    if effort.rehearses:
        stream.write_zeros(count * bits)
        return plan.order, _rehearse(effort, posterior, quadratic, number)
    starts = plan.starts(count)
    symbols = _find(effort, quadratic, linear, starts, number)
    stream.write_array(symbols, bits)
    return plan.order, decode_blocks(effort.blocks, symbols, starts, number)


def send_gaussian(
    stream: BitWriter, effort: Effort, number: int, bins: np.ndarray, posterior: Gaussian, allow: Allowance
) -> np.ndarray:
    """The latents as decoded, in the posterior's shape."""
    precision = np.exp(-2 * np.clip(posterior.log_std, _LEAST_LOG_STD, 0), dtype=np.float64).reshape(-1)
    linear, values = posterior.mean.reshape(-1).clip(-_FARTHEST, _FARTHEST) * precision, np.zeros(len(bins))
    coded, found = send(stream, effort, number, bins, lambda own: (precision[own] - 1, linear[own]), allow)
    values[coded] = found
    return values.reshape(posterior.mean.shape)
