"""What a target costs. Each clip is coded at one quality, and then asked for that code's PSNR and size."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from round_trips import argument_parser, print_table, round_trips
from video import prepare

import rec_dist
from rec_dist.evaluation.metrics import psnr
from rec_dist.media.sources import open_source


def measured(clip: Path, options: argparse.Namespace, **target: float) -> tuple[float, float, float]:
    """Bits a pixel, the PSNR in RGB, and the CPU time of encoding."""
    started = time.process_time()
    (coded,) = round_trips(clip, [{**target, "workers": 0}], options)
    seconds = time.process_time() - started
    with open_source(clip) as source:
        original, peak = source.read(()), source.signal.peak
    return 8 * coded.size / original[..., 0].size, psnr(original, coded.decoded, peak), seconds


def figures(path: Path, options: argparse.Namespace) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        prepare(path, clip := Path(folder, "clip.y4m"), options.frames, options.max_height, enlarge=False)
        rec_dist.encode(clip, frames=slice(3), effort="fast", prior=options.prior)  # Compiles.
        plain = np.array(measured(clip, options, quality=options.quality))
        others = measured(clip, options, psnr=plain[1]), measured(clip, options, bpp=plain[0])
    return [one for bpp, db, s in others for one in (s / plain[2], bpp / plain[0] - 1, db - plain[1])]


def cells(values: list[float]) -> list[str]:
    return [f"{time:.2f}, {size:+.1%}, {db:+.2f}" for time, size, db in np.reshape(values, (2, 3))]


def main(options: argparse.Namespace) -> None:
    rows = {
        path.stem: figures(path, options)
        for path in sorted(options.folder.iterdir())
        if any(part in path.name for part in options.clips)
    }
    rows["Mean"] = np.mean(list(rows.values()), axis=0).tolist()
    print_table(
        ["Against `--quality`", "`--psnr`: time, size, dB", "`--bpp`: time, size, dB"],
        ([name, *cells(values)] for name, values in rows.items()),
    )


if __name__ == "__main__":
    parser = argument_parser(__doc__, "holds the clips")
    parser.add_argument("--clips", nargs="+", default=[""], metavar="NAME", help="only names with one")
    parser.add_argument("--frames", type=int, default=130, metavar="N", help="the first so many of each clip")
    parser.add_argument("--max-height", type=int, default=540, metavar="ROWS", help="scale taller clips")
    parser.add_argument("--quality", type=float, default=45)
    main(parser.parse_args())
