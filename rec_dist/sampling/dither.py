"""Dithered quantisation, which needs no search if both ends know the target's scale (section 7.2.1).

With a shared uniform ``u``, ``step (round(c / step + u) - u)`` is uniform within half a step of ``c``. The
layered form also shares a random step of ``2 std χ₃``, which makes the error exactly Gaussian. The integer is
coded by bisection, under the proposal's mass for the values of ``c`` that give it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from rec_dist.errors import InputError
from rec_dist.sampling.coder import Reader, Writer
from rec_dist.sampling.densities.distributions import Categorical, Family, Gaussian, Uniform
from rec_dist.sampling.lanes import Purpose, fine_uniforms, lane
from rec_dist.sampling.options import Contents, Options, Written
from rec_dist.sampling.randomness import words_at, words_to_uniforms
from rec_dist.sampling.trees.dimensionwise import stacked

METHODS = ("dither", "layered-dither")
_CELL_BITS = 40  # float64 then still places a sample to 2^-12 of a cell.
_CHANCE_STEPS = 2.0**16  # Coarse enough that platforms agree, although their distribution functions differ.
_FLAT = 2.0**-8  # An interval with less than this share of its tail is taken to have a flat density.


def _scales(contents: Contents, options: Options) -> np.ndarray:
    if options.scale is None:
        meaning = "width" if options.method == "dither" else "standard deviation"
        raise InputError(f"{options.method} needs scale=, the target's {meaning}, at both ends")
    try:
        scales = np.broadcast_to(np.asarray(options.scale, np.float64), (contents.count, *contents.shape))
    except (TypeError, ValueError) as error:
        raise InputError(f"scale must be a number or an array of shape {contents.shape}") from error
    if not (np.isfinite(scales) & (scales > 0)).all():
        raise InputError("scale must be positive and finite")
    return scales.reshape(-1)


class _Grid:
    """Each element's cells. Cell 0 is near the proposal's median."""

    def __init__(self, contents: Contents, options: Options) -> None:
        if isinstance(contents.proposal, Categorical):
            raise InputError(f"{options.method} needs a continuous proposal; use astar")
        self.proposal, self.step = contents.element_proposals(), _scales(contents, options)
        words = words_at(options.seed, np.arange(len(self.step)), 0, lane(Purpose.DITHER)).T
        if options.method == "layered-dither":
            normal, exponential = (
                special.ndtri(words_to_uniforms(words[2])),
                -np.log(words_to_uniforms(words[3])),
            )
            self.step = 2 * self.step * np.sqrt(normal**2 + 2 * exponential)
        self.origin = self.proposal.ppf(0.5) - self.step * (fine_uniforms(words[0], words[1]) - 0.5)

    def _tails(self, cells: np.ndarray) -> np.ndarray:
        edge = self.origin + (cells - 0.5) * self.step
        return np.stack([self.proposal.cdf(edge), self.proposal.sf(edge)])

    def bisect(self, turn: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """The samples. ``turn(cells, chances)`` says whether each lies in that cell or above."""
        first = np.full(len(self.step), -(1 << _CELL_BITS))
        low, high = self._tails(first), self._tails(-first)
        for bit in range(_CELL_BITS, -1, -1):
            middle = self._tails(first + (1 << bit))
            from_below, tail = high[0] < low[1], np.minimum(high[0], low[1])
            whole = np.where(from_below, high[0] - low[0], low[1] - high[1])
            upper = np.where(from_below, high[0] - middle[0], middle[1] - high[1])
            # Across a sliver the density is flat, and the differences are mostly rounding.
            chances = np.where(whole > _FLAT * tail, upper / whole, 0.5)
            chances = np.clip(np.rint(chances * _CHANCE_STEPS), 1, _CHANCE_STEPS - 1) / _CHANCE_STEPS
            above = turn(first + (1 << bit), chances)
            first += above.astype(np.int64) << bit
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return self.origin + first * self.step


def _centres(targets: Sequence[Family], contents: Contents, options: Options) -> np.ndarray:
    target = stacked(targets, contents.shape)
    if options.method == "dither" and isinstance(target, Uniform):
        centres, scales = (target.low + target.high) / 2, target.high - target.low
    elif options.method == "layered-dither" and isinstance(target, Gaussian):
        centres, scales = target.mean, target.std
    else:
        raise InputError(
            "dither takes a Uniform target and layered-dither a Gaussian; use bnb-gprs for others"
        )
    centres, scales = centres.reshape(-1), scales.reshape(-1)
    if (np.abs(scales - _scales(contents, options)) > 1e-6 * scales + 1e-15 * np.abs(centres)).any():
        raise InputError(
            f"{options.method}: the target's scale differs from scale=; use bnb-gprs if it varies"
        )
    return centres


def write(writer: Writer, targets: Sequence[Family], contents: Contents, options: Options) -> Written:
    centres, grid = _centres(targets, contents, options), _Grid(contents, options)
    cells, bits = np.rint((centres - grid.origin) / grid.step), np.zeros(len(centres))
    if not (np.abs(cells) < 1 << _CELL_BITS).all():
        raise InputError(
            f"{options.method}: a target lies 2^{_CELL_BITS} steps or more from the proposal's median"
        )

    def turn(middle: np.ndarray, chances: np.ndarray) -> np.ndarray:
        bits[:] += writer.turns(cells >= middle, chances)
        return cells >= middle

    return Written(grid.bisect(turn), np.ones(len(cells), np.int64), bits)


def read(reader: Reader, contents: Contents, options: Options) -> np.ndarray:
    reader.expect(contents.count * contents.dimensions, _CELL_BITS / _CHANCE_STEPS)
    samples = _Grid(contents, options).bisect(lambda middle, chances: reader.turns(chances))
    reader.finish()
    return samples
