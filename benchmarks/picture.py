"""The README's picture: ``python benchmarks/picture.py docs/picture.png``.

The photo is NASA's portrait of Eileen Collins (public domain), which scikit-image ships.
"""

import argparse
from pathlib import Path

import skimage.data
from matplotlib.figure import Figure
from round_trips import round_trips

from rec_dist.evaluation.baselines.usual import avif
from rec_dist.evaluation.metrics import psnr

AVIF_QUALITY = 20
FACE = slice(30, 270), slice(110, 350)


def main(path: Path) -> None:
    photo = skimage.data.astronaut()
    theirs = avif(photo, AVIF_QUALITY)
    target = {"bpp": 8 * theirs.size / photo[..., 0].size}
    (ours,) = round_trips(photo, [target], argparse.Namespace(effort="default", prior=None))
    panels = {"Part of a 512×512 photo (NASA)": photo}
    for name, coded in (("AVIF", theirs), ("rec-dist", ours)):
        panels[f"{name}: {coded.size:,} bytes, {psnr(photo, coded.decoded, 255):.1f} dB"] = coded.decoded
    figure = Figure(figsize=(8.4, 3.05), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(pixels[FACE])
        axes.set_title(title, fontsize=10)
        axes.axis("off")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    main(parser.parse_args().output)
