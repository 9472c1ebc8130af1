"""Three codings of a few photos at one size: ``python benchmarks/perceptual_picture.py docs/perceptual.png``.

scikit-image ships the photos: NASA's portrait of Eileen Collins and SpaceX's launch pad, both in the public
domain, and Stefan van der Walt's cat (CC0).
"""

import argparse
from pathlib import Path

import numpy as np
import skimage.data
from matplotlib.figure import Figure
from perceptual import sweep
from round_trips import round_trips

from rec_dist.evaluation.metrics import ssimulacra2

AVIF_QUALITY = 40
PARTS = {"astronaut": (50, 130), "cat": (70, 120), "rocket": (110, 290)}
"""The top left corner of what is shown."""
HEIGHT, WIDTH = 150, 200


def panels(photo: np.ndarray, options: argparse.Namespace) -> dict[str, np.ndarray]:
    (theirs,) = sweep("avif", photo, [AVIF_QUALITY], options)
    bpp = 8 * theirs.size / photo[..., 0].size
    ours = round_trips(photo, [{"bpp": bpp, "tune": tune} for tune in ("psnr", "perceptual")], options)
    named = zip(("AVIF", "--tune psnr", "--tune perceptual"), (theirs, *ours), strict=True)
    return {f"Part of a photo coded at {bpp:.2f} bpp": photo} | {
        f"{name}: scores {ssimulacra2(photo, coded.decoded):.0f}": coded.decoded for name, coded in named
    }


def main(options: argparse.Namespace) -> None:
    figure = Figure(figsize=(8.4, 5.4), layout="constrained")
    for row, (name, (top, left)) in zip(figure.subplots(len(PARTS), 4), PARTS.items(), strict=True):
        shown = panels(getattr(skimage.data, name)(), options)
        for axes, (title, pixels) in zip(row, shown.items(), strict=True):
            axes.imshow(pixels[top : top + HEIGHT, left : left + WIDTH], interpolation="none")
            axes.set_title(title, fontsize=8)
            axes.axis("off")
    figure.savefig(options.output, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--prior", help="in place of the shipped one")
    parser.set_defaults(effort="default")
    main(parser.parse_args())
