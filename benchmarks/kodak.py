"""Rate and quality on the Kodak photos.

    python benchmarks/kodak.py measure FOLDER avif fast default equal-quality [--images 1 2 …]
    python benchmarks/kodak.py show

``measure`` appends to the results file and skips what is already there. A rate is the whole ``.rec`` file,
and a quality is of what another process decoded. The rows of ``0.1.0`` are that version's, at default effort.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from round_trips import round_trips

from rec_dist.evaluation.baselines import usual as baselines
from rec_dist.evaluation.metrics import psnr, quality_at

RESULTS = Path(__file__).with_name("kodak.csv")
RATES = (0.07402, 0.12968, 0.17794, 0.31616, 0.48844, 0.97241)
RECOMBINER = (26.158, 27.653, 28.594, 30.439, 31.953, 34.540)
"""At those rates. He et al., ICLR 2024, arXiv 2309.17182. No header is counted."""
QUALITIES = (20, 30, 40, 50, 60, 70)
FIELDS = ("codec", "image", "target", "bpp", "psnr")

EQUAL_QUALITY = "equal-quality"
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "astar": ("fast", {"search": "astar"}),
    "fast": ("fast", {}),
    "wide-beam": ("default", {"fit_steps": 0}),
    "default": ("default", {}),
    "best": ("best", {}),
}
SWEEPS = {
    "avif": (baselines.avif, (0, 8, 18, 30, 42, 54, 66, 78, 88, 94)),
    "webp": (baselines.webp, baselines.WEBP_QUALITIES),
    "jpeg2000": (baselines.jpeg2000, (0.07, *RATES[1:-1], 1.0)),
}


def photo(folder: Path, number: int) -> np.ndarray:
    return np.asarray(Image.open(folder / f"kodim{number:02}.png").convert("RGB"))


def _ours(
    name: str, pixels: np.ndarray, targets: list[float], prior: str | None
) -> Iterator[tuple[float, float]]:
    (effort, options), key = (
        VARIANTS.get(name, ("default", {})),
        "quality" if name == EQUAL_QUALITY else "bpp",
    )
    settings = argparse.Namespace(effort=effort, prior=prior)
    for coded in round_trips(pixels, [{key: target, **options} for target in targets], settings):
        yield 8 * coded.size / pixels[..., 0].size, psnr(pixels, coded.decoded, 255)


def _usual(name: str, pixels: np.ndarray, rates: list[float]) -> Iterator[tuple[float, float]]:
    """Swept over its own setting, and read at each rate."""
    code, settings = SWEEPS[name]
    points: list[tuple[float, float]] = []
    for setting in settings:
        size, decoded = code(pixels, setting)
        points.append((8 * size / pixels[..., 0].size, psnr(pixels, decoded, 255)))
        if points[-1][0] > max(RATES):
            break
    bpp, qualities = np.array(sorted(points)).T
    for rate in rates:
        quality = float(quality_at(bpp, qualities, rate))
        if np.isnan(quality) and name == "avif" and rate < bpp[0]:  # Its lowest setting is just too large.
            quality = qualities[0] + np.diff(qualities)[0] * np.log(rate / bpp[0]) / np.log(bpp[1] / bpp[0])
        yield rate, quality


def read_results(path: Path) -> list[dict[str, Any]]:
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return [{name: value if name == "codec" else float(value) for name, value in row.items()} for row in rows]


def measure(options: argparse.Namespace) -> None:
    if not options.results.exists():
        options.results.write_text(",".join(FIELDS) + "\n")
    done = {(row["codec"], row["image"], row["target"]) for row in read_results(options.results)}
    for image in options.images:
        pixels = photo(options.folder, image)
        for name in options.codecs:
            ladder = QUALITIES if name == EQUAL_QUALITY else RATES
            targets = [ladder[index] for index in options.rates if (name, image, ladder[index]) not in done]
            points = (
                _usual(name, pixels, targets)
                if name in SWEEPS
                else _ours(name, pixels, targets, options.prior)
            )
            for target, (bpp, quality) in zip(targets, points, strict=False):
                print(line := f"{name},{image},{target},{bpp:.5f},{quality:.4f}", flush=True)
                with options.results.open("a") as file:
                    print(line, file=file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--results", type=Path, default=RESULTS)
    commands = parser.add_subparsers(dest="command", required=True)
    own = commands.add_parser("measure")
    own.add_argument("folder", type=Path, help="holds kodim01.png to kodim24.png")
    own.add_argument("codecs", nargs="+", choices=[*SWEEPS, *VARIANTS, EQUAL_QUALITY])
    own.add_argument("--images", type=int, nargs="+", default=range(1, 25))
    own.add_argument("--rates", type=int, nargs="+", default=range(6), help="0 for the lowest, to 5")
    own.add_argument("--prior", help="in place of the shipped one")
    own = commands.add_parser("show")
    own.add_argument("--figure", type=Path, help="draw the curves at equal rate into this file")
    own.add_argument("--published-figure", type=Path, help="and those at equal quality into this one")
    options = parser.parse_args()
    if options.command == "measure":
        measure(options)
    else:
        from kodak_tables import show

        show(read_results(options.results), options.figure, options.published_figure)


if __name__ == "__main__":
    main()
