"""The actor that runs some of a search's threads on its own device. It keeps nothing that a search needs."""

from collections.abc import Sequence
from typing import Any

from rec_dist.actors.bound import BoundLink
from rec_dist.native.compilation import enable_compilation_cache
from rec_dist.sampling.blocks.astar import Leaders, PreparedBlocks
from rec_dist.sampling.poisson.search import Scan, Search


class Sampler:
    def __init__(self) -> None:
        enable_compilation_cache()

    def scan(self, threads: Sequence[int], search: Search, bound: Any, number: int) -> Scan:
        """``bound`` is the `SharedBound` actor, which knows this search by its number."""
        return search.scan(threads, BoundLink(bound, number))

    def search_blocks(
        self, threads: Sequence[int], search: PreparedBlocks, bound: Any, number: int
    ) -> Leaders:
        from rec_dist.sampling.blocks.scoring import search_threads  # Short scans do without JAX.

        return search_threads(search, threads, BoundLink(bound, number))
