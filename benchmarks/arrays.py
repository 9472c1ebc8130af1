"""Real arrays within a bound on every error, beside the better of SZ3 and SPERR. Times are warm CPU times."""

import argparse
import time
from collections.abc import Callable

import imagecodecs
import numpy as np
from round_trips import argument_parser, print_table, round_trips

import rec_dist
from rec_dist.evaluation.baselines.usual import sz3
from rec_dist.evaluation.metrics import errors

BOUNDS = (1e-2, 1e-3)
"""As parts of the range of values."""
_FILL = 1e19


def seconds(action: Callable[..., object], *arguments: object, **options: object) -> float:
    start = time.process_time()
    action(*arguments, **options)
    return time.process_time() - start


def sperr(array: np.ndarray, bound: float) -> bytes:
    return imagecodecs.sperr_encode(array, level=bound, mode="pwe", numthreads=1)


def compare(array: np.ndarray, bound: float, options: argparse.Namespace) -> list[float]:
    """Our size, SZ3's and SPERR's, and then our time and SPERR's."""
    (ours,) = round_trips(array, [{"max_error": bound}], options)
    assert np.abs(errors(array, ours.decoded)).max() <= bound
    own = seconds(rec_dist.encode, array, max_error=bound, effort=options.effort, prior=options.prior)
    return [ours.size, sz3(array, bound).size, len(sperr(array, bound)), own, seconds(sperr, array, bound)]


def main(options: argparse.Namespace) -> None:
    rows, results = [], []
    for path in sorted(options.folder.glob("*.npy")):
        array = np.load(path).astype(np.float32)  # The type that the other two are made for.
        if np.all(np.abs(array) < _FILL):  # They know no missing values.
            own = [compare(array, bound * float(np.ptp(array)), options) for bound in BOUNDS]
            cells = [
                (
                    " / ".join(f"{8 * size / array.size:.2f}" for size in row[:3]),
                    f"{row[0] / min(row[1:3]) - 1:+.0%}",
                )
                for row in own
            ]
            rows.append([f"`{path.stem}`, {'×'.join(map(str, array.shape))}", *cells[0], *cells[1]])
            results += own
    heads = (f"Bits a value within {BOUNDS[0]:.0%}: ours / SZ3 / SPERR", f"Within {BOUNDS[1]:.1%}")
    print_table(["Array", heads[0], "Size", heads[1], "Size"], rows)
    ours, *peers, our_time, their_time = np.array(results).T
    ratios = ours / np.minimum(*peers)
    mean, worst = np.exp(np.log(ratios).mean()) - 1, ratios.max() - 1
    print(f"\nSize: {mean:+.1%} in the geometric mean, at worst {worst:+.1%}.")
    print(f"Encoding: {our_time.sum():.1f} s in all, {our_time.sum() / their_time.sum():.0f} times SPERR's.")


if __name__ == "__main__":
    main(argument_parser(__doc__, "of .npy files").parse_args())
