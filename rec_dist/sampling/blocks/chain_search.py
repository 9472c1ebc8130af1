"""The search for a chain's path: a beam over the tree.

Scoring a block is a product of its weights with the table. The beam then keeps about the ``width`` best
paths, so effort is the encoder's own choice and the decoder never learns it.
"""

import numpy as np

from rec_dist.native import library
from rec_dist.native.threads import spread
from rec_dist.sampling.blocks.chain import SEGMENT_BLOCKS, check_starts, table


def search_chain(quadratic: np.ndarray, linear: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """uint8 ``[blocks]``: a path with a low ``sum(quadratic * c² / 2 - linear * c)``, on any threads."""
    starts = check_starts(starts)
    terms = [np.ascontiguousarray(term, np.float32).reshape(starts[-1]) for term in (quadratic, linear)]
    symbols = np.zeros(len(starts) - 1, np.uint8)

    def search(first: int) -> None:
        own, paths = symbols[first : first + SEGMENT_BLOCKS], max(width, 1)
        memory = np.empty(library.call("beam_memory", paths, len(own)), np.uint32)
        library.call("beam_search", table(), *terms, starts[first:], len(own), paths, memory, own)

    spread(search, range(0, len(symbols), SEGMENT_BLOCKS))
    return symbols
