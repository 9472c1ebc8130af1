"""CPU seconds for a Kodak photo, beside AVIF at the same size. Run it under ``taskset -c 0``."""

import argparse
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from kodak import photo
from PIL import Image
from round_trips import print_table

import rec_dist

AVIF_QUALITIES = (18, 42)
"""About the lower and the upper third of the rates in ``kodak.py``."""
_AVIF = {"speed": 6, "subsampling": "4:4:4", "advanced": {"tune": "psnr"}, "max_threads": 1}


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least of the times, and the result."""
    times = []
    for _ in range(repeats):
        start, result = time.process_time(), action()
        times.append(time.process_time() - start)
    return min(times), result


def warm(pixels: np.ndarray, quality: int, prior: str | None) -> list[float]:
    def avif() -> bytes:
        Image.fromarray(pixels).save(file := io.BytesIO(), "AVIF", quality=quality, **_AVIF)
        return file.getvalue()

    their_encoding, theirs = timed(avif, 2)
    options: dict[str, Any] = {"bpp": 8 * len(theirs) / pixels[..., 0].size, "prior": prior}
    fast, _ = timed(lambda: rec_dist.encode(pixels, effort="fast", **options))
    default, ours = timed(lambda: rec_dist.encode(pixels, **options))
    decoding, _ = timed(lambda: rec_dist.decode(ours, prior=prior), 3)
    their_decoding, _ = timed(lambda: np.asarray(Image.open(io.BytesIO(theirs))), 3)
    return [fast, default, decoding, their_encoding, their_encoding, their_decoding]


def whole_commands(file: Path, prior: str | None) -> list[float]:
    """Wall seconds, at 0.3 bpp."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        encode = ["encode", str(file), "-o", f"{folder}/a.rec", "--bpp", "0.3", "--overwrite"]
        for arguments in (
            [*encode, "--effort", "fast"],
            encode,
            ["decode", f"{folder}/a.rec", "-o", f"{folder}/a.png"],
        ):
            start = time.perf_counter()
            command = [sys.executable, "-m", "rec_dist", *arguments, *(["--prior", prior] if prior else [])]
            subprocess.run(command, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return times


def main(options: argparse.Namespace) -> None:
    photos = [photo(options.folder, number) for number in options.images]
    warm(photos[0][:128], AVIF_QUALITIES[0], options.prior)
    means = np.mean(
        [warm(pixels, quality, options.prior) for pixels in photos for quality in AVIF_QUALITIES], axis=0
    )
    commands = whole_commands(options.folder / "kodim23.png", options.prior)
    rows = zip(
        ("Encoding at `fast`", "Encoding at `default`", "Decoding"), means, means[3:], commands, strict=False
    )
    print_table(
        ["", "Warm", "AVIF", "Times AVIF's", "The whole command"],
        ([name, ours, f"{theirs:.3g}", f"{ours / theirs:.1f}", whole] for name, ours, theirs, whole in rows),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds kodim01.png to kodim24.png")
    parser.add_argument("--images", type=int, nargs="+", default=(5, 8, 19, 23))
    parser.add_argument("--prior", help="in place of the shipped one")
    main(parser.parse_args())
