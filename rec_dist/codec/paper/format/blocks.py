"""Which latents share a block: the two permutations and next-fit packing. All of it is in integers.

The packing is that of section 6.2.3 of the thesis, and the permutation across rows that of section 6.3.3.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.prior import KL_UNITS_PER_BIT, LatentPrior
from rec_dist.records import PARTS
from rec_dist.sampling.randomness import permutation, random_words

BLOCK_BITS = 16
_SEED = 0
"""The permutations ignore the user's seed, so that the size of a code depends on the prior alone."""


def next_fit(sizes: np.ndarray, capacity: int) -> list[int]:
    """The edges of the bins when each item goes in the last bin if it fits, and otherwise opens a new one."""
    edges, used = [0], 0
    for index, size in enumerate(sizes.tolist()):
        if used + size > capacity and index > edges[-1]:
            edges.append(index)
            used = 0
        used += size
    return [*edges, len(sizes)]


def _column_order(name: str, columns: int) -> np.ndarray:
    return permutation(_SEED, 2 * PARTS.index(name), columns)


def _block_edges(name: str, level: LatentPrior, bits: int) -> list[int]:
    return next_fit(level.kl_units[_column_order(name, len(level.kl_units))], bits * KL_UNITS_PER_BIT)


def count_blocks(network: Network, levels: dict[str, LatentPrior], bits: int) -> dict[str, tuple[int, int]]:
    """The rows of each level, and the blocks in each row."""
    return {
        name: (rows, len(_block_edges(name, levels[name], bits)) - 1)
        for name, (rows, _) in network.shapes.items()
    }


@dataclass(frozen=True)
class BlockPlan:
    """One level's permuted matrix, cut into blocks of whole columns."""

    sources: np.ndarray
    """``[rows, columns]``: where each entry of the permuted matrix lies in the flattened original."""
    edges: list[int]

    @property
    def blocks(self) -> list[np.ndarray]:
        """``sources`` of the blocks that are coded together, one in each row."""
        return [self.sources[:, start:stop] for start, stop in pairwise(self.edges)]

    @property
    def block_of_latent(self) -> np.ndarray:
        """For the flattened original: ``row * blocks in a row + block`` in the permuted matrix."""
        count = len(self.edges) - 1
        numbers = np.empty(self.sources.size, np.int32)
        in_row = np.repeat(np.arange(count), np.diff(self.edges))
        numbers[self.sources] = count * np.arange(len(self.sources))[:, None] + in_row
        return numbers


def plan_blocks(network: Network, levels: dict[str, LatentPrior], bits: int) -> dict[str, BlockPlan]:
    """Permute within rows, and each column across rows, so that busy and flat patches share blocks."""
    plans = {}
    for name, (rows, columns) in network.shapes.items():
        source_rows = np.broadcast_to(np.arange(rows)[:, None], (rows, columns))
        if network.config.permutation:
            words = random_words(_SEED, 2 * PARTS.index(name) + 1, rows * columns)
            source_rows = np.argsort(words.reshape(rows, columns), axis=0, kind="stable")
        sources = source_rows * columns + _column_order(name, columns)
        plans[name] = BlockPlan(sources, _block_edges(name, levels[name], bits))
    return plans


def coding_order(plans: dict[str, BlockPlan]) -> Iterator[tuple[int, str, np.ndarray]]:
    """The stream, the level and the sources of each round of blocks, from the top of the hierarchy down."""
    rounds = ((name, sources) for name, plan in plans.items() for sources in plan.blocks)
    return ((stream, *block) for stream, block in enumerate(rounds))


def from_standard(values: np.ndarray, level: LatentPrior, sources: np.ndarray) -> np.ndarray:
    columns = sources % len(level.mean)
    return level.mean[columns] + np.exp(level.log_std[columns].astype(np.float64)) * values
