"""What A*'s stopping rule saves in the codecs' block searches: python benchmarks/block_bound.py PHOTO

It records the searches of real encodes of the photo's middle, and runs each again with and without the rule.
"""

import argparse
import time
from collections import defaultdict
from itertools import pairwise
from unittest.mock import patch

import numpy as np
from PIL import Image
from round_trips import print_table

from rec_dist.codec import registry
from rec_dist.codec.common.rates import quality_step
from rec_dist.native.compilation import enable_compilation_cache
from rec_dist.records import Goal, Settings, Signal
from rec_dist.sampling.blocks import scoring
from rec_dist.sampling.blocks.astar import PreparedBlocks, prepare_search, search_blocks
from rec_dist.sampling.blocks.stopping import least_scores
from rec_dist.storage.priors import shipped_prior

THREADS = 2
EDGES = (1, 5, 9, 17, 33, 65)
"""Of the ranges of dimensions."""
ENCODES = [("pyramid", 256, 40), ("pyramid", 128, 80), ("pyramid", 64, 100), ("paper", 128, None)]
"""The preset, the side and the quality."""


def record(photo: Image.Image, preset: str, side: int, quality: float | None, bits: int) -> list[tuple]:
    """Each search, with the dimensions of its blocks."""
    left, top, searches = (photo.width - side) // 2, (photo.height - side) // 2, []
    pixels = np.asarray(photo.crop((left, top, left + side, top + side)))
    signal = Signal("image", pixels.shape, "uint8", 255)

    def search(quadratic: np.ndarray, linear: np.ndarray, *rest: int) -> np.ndarray:
        dimensions = np.count_nonzero((quadratic != 0) | (linear != 0), axis=1)
        searches.append((prepare_search(quadratic, linear, *rest), dimensions))
        return search_blocks(quadratic, linear, *rest)

    settings = Settings("fast", "astar", block_bits=bits, search_threads=THREADS)
    goal = Goal(quality and quality_step(quality, signal))
    registry.encode_tile(pixels, signal, shipped_prior("image", preset), goal, settings, search)
    return searches


def ideal_savings(search: PreparedBlocks, scores: np.ndarray) -> np.ndarray:
    """For each block, the share of candidates that an instant bound spares if it is checked at each one."""
    times = [
        times[: len(rows)] for thread in range(THREADS) for rows, times in scoring._chunks(search, thread)
    ]
    needed = np.searchsorted(np.sort(np.concatenate(times)), scores - least_scores(search.weights))
    return 1 - needed / 2**search.bits


def timed(search: PreparedBlocks) -> tuple[scoring.Leaders, float]:
    started = time.process_time()
    return scoring.search_threads(search, range(THREADS)), time.process_time() - started


def main(photo: Image.Image, bits: int) -> None:
    by_dimensions, by_encode = defaultdict(list), []
    for preset, side, quality in ENCODES:
        totals = np.zeros(4)
        for search, dimensions in record(photo, preset, side, quality, bits):
            seconds = np.full(2, np.inf)
            for _ in range(3):
                stopped, with_rule = timed(search)
                with patch.object(scoring, "stopping_floors", lambda _: None):
                    whole, without = timed(search)
                seconds = np.minimum(seconds, (with_rule, without))
            assert np.array_equal(stopped.rows, whole.rows)
            totals += stopped.scored, whole.scored, *seconds
            for count, saving in zip(dimensions, ideal_savings(search, whole.scores), strict=True):
                by_dimensions[preset, np.searchsorted(EDGES[1:], count, "right")].append(saving)
        saved, ratio = 1 - totals[0] / totals[1], totals[2] / totals[3]
        by_encode.append([preset, f"{side}×{side}", f"{quality or '–'}", f"{saved:.1%}", f"{ratio:.2f}"])
    names = [f"{low} to {high - 1}" for low, high in pairwise(EDGES)] + [f"{EDGES[-1]} or more"]
    print_table(
        ["Preset", "Dimensions", "Blocks", "Blocks that can stop", "Candidates that can be spared"],
        (
            [
                preset,
                names[place],
                f"{len(own):,}",
                f"{np.mean(np.array(own) > 0):.2%}",
                f"{np.mean(own):.2%}",
            ]
            for (preset, place), own in sorted(by_dimensions.items())
        ),
    )
    print_table(
        ["Preset", "Pixels", "Quality", "Candidates spared", "CPU time with the rule, over without"],
        by_encode,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo")
    parser.add_argument("--block-bits", type=int, default=16)
    arguments = parser.parse_args()
    enable_compilation_cache()
    main(Image.open(arguments.photo).convert("RGB"), arguments.block_bits)
