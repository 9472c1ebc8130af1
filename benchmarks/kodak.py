"""Rate, quality and time on the Kodak photos, at the six rates of the published RECOMBINER results.

    python benchmarks/kodak.py measure FOLDER avif jpeg2000 webp fast default [--images 1 2 …]
    python benchmarks/kodak.py show

``measure`` appends to the results file and skips what is already there. A rate is the whole ``.rec`` file,
and a quality is of what another process decoded. Times are warm.
"""

import argparse
import csv
import multiprocessing
import os
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import rec_dist
from rec_dist.evaluation.baselines import usual as baselines
from rec_dist.evaluation.metrics import psnr, quality_at
from rec_dist.prior import Prior
from rec_dist.storage.priors import shipped_prior

RESULTS = Path(__file__).with_name("kodak.csv")
RATES = (0.07402, 0.12968, 0.17794, 0.31616, 0.48844, 0.97241)
RECOMBINER = (26.158, 27.653, 28.594, 30.439, 31.953, 34.540)
"""He et al., ICLR 2024, arXiv 2309.17182. No header is counted."""
FIELDS = ("codec", "image", "target_bpp", "bpp", "psnr", "encode_seconds", "decode_seconds", "cores")

# Each step adds one thing to the one before. The number is how many weight levels may be used.
VARIANTS: dict[str, tuple[dict[str, Any], int]] = {
    "astar": ({"effort": "fast", "search": "astar"}, 3),
    "fast": ({"effort": "fast"}, 3),
    "wide-beam": ({"effort": "default", "fit_steps": 0}, 3),
    "positional": ({"effort": "default"}, 0),
    "tile-weights": ({"effort": "default"}, 1),
    "group-weights": ({"effort": "default"}, 2),
    "default": ({"effort": "default"}, 3),
    "best": ({"effort": "best"}, 3),
}
SWEEPS = {
    "avif": (baselines.avif, (0, 8, 18, 30, 42, 54, 66, 78, 88, 94)),
    "webp": (baselines.webp, baselines.WEBP_QUALITIES),
    "jpeg2000": (baselines.jpeg2000, (0.07, *RATES[1:-1], 1.0)),
}


def _prior(weight_levels: int) -> Prior:
    """The shipped prior, with the variance of the weight levels past the given number taken away."""
    prior = shipped_prior("image")
    arrays = {name: array.copy() for name, array in prior.arrays.items()}
    for name in ("fine/log_std", "coarse/log_std"):
        arrays[name][:, weight_levels:] = -20
    return Prior(prior.header, arrays)


def _decode(data: bytes, weight_levels: int) -> tuple[np.ndarray, float]:
    prior = _prior(weight_levels) if weight_levels < 3 else None
    start = time.perf_counter()
    return rec_dist.decode(data, prior=prior), time.perf_counter() - start


def _ours(name: str, pixels: np.ndarray, rates: list[float], decoder: ProcessPoolExecutor) -> Iterator[tuple]:
    options, weight_levels = VARIANTS[name]
    prior = _prior(weight_levels)
    for rate in rates:
        start = time.perf_counter()
        data = rec_dist.encode(pixels, bpp=rate, prior=prior, **options)
        seconds = time.perf_counter() - start
        decoded, decode_seconds = decoder.submit(_decode, data, weight_levels).result()
        yield rate, 8 * len(data) / pixels[..., 0].size, psnr(pixels, decoded, 255), seconds, decode_seconds


def _usual(name: str, pixels: np.ndarray, rates: list[float]) -> Iterator[tuple]:
    """Swept over its own setting, and read at each rate. Its time is of encoding and decoding together."""
    code, settings = SWEEPS[name]
    points: list[tuple[float, float, float]] = []
    for setting in settings:
        start = time.perf_counter()
        size, decoded = code(pixels, setting)
        seconds = time.perf_counter() - start
        points.append((8 * size / pixels[..., 0].size, psnr(pixels, decoded, 255), seconds))
        if points[-1][0] > max(RATES):
            break
    bpp, qualities, times = np.array(sorted(points)).T
    for rate in rates:
        quality = float(quality_at(bpp, qualities, rate))
        if np.isnan(quality) and name == "avif" and rate < bpp[0]:  # Its lowest setting is just too large.
            quality = qualities[0] + np.diff(qualities)[0] * np.log(rate / bpp[0]) / np.log(bpp[1] / bpp[0])
        yield rate, rate, quality, float(np.interp(rate, bpp, times)), np.nan


def read_results(path: Path) -> list[dict[str, Any]]:
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [{name: value if name == "codec" else float(value) for name, value in row.items()} for row in rows]


def measure(options: argparse.Namespace) -> None:
    if not options.results.exists():
        options.results.write_text(",".join(FIELDS) + "\n")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    warm = set(SWEEPS)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as decoder:
        for image in options.images:
            pixels = np.asarray(Image.open(options.folder / f"kodim{image:02}.png").convert("RGB"))
            for name in options.codecs:
                done = {
                    (row["codec"], row["image"], row["target_bpp"]) for row in read_results(options.results)
                }
                rates = [RATES[index] for index in options.rates if (name, image, RATES[index]) not in done]
                if not rates:
                    continue
                if name not in warm and not options.cold:
                    list(_ours(name, pixels, rates[:1], decoder))
                    warm.add(name)
                for row in (
                    _usual(name, pixels, rates) if name in SWEEPS else _ours(name, pixels, rates, decoder)
                ):
                    line = "{},{},{},{:.5f},{:.4f},{:.3f},{:.3f},{}".format(name, image, *row, cores)
                    print(line, flush=True)
                    with options.results.open("a") as file:
                        print(line, file=file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--results", type=Path, default=RESULTS)
    commands = parser.add_subparsers(dest="command", required=True)
    own = commands.add_parser("measure")
    own.add_argument("folder", type=Path, help="holds kodim01.png to kodim24.png")
    own.add_argument("codecs", nargs="+", choices=[*SWEEPS, *VARIANTS])
    own.add_argument("--images", type=int, nargs="+", default=range(1, 25))
    own.add_argument("--rates", type=int, nargs="+", default=range(6), help="0 for the lowest, to 5")
    own.add_argument("--cold", action="store_true", help="skip the first, untimed encode")
    commands.add_parser("show").add_argument("--figure", type=Path, help="draw the curves into this file")
    options = parser.parse_args()
    if options.command == "measure":
        measure(options)
    else:
        from kodak_tables import show

        show(read_results(options.results), options.figure)


if __name__ == "__main__":
    main()
