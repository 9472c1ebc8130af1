"""Compresses real photos on a local Ray cluster into a Zarr store, decodes them, and measures the result.

python examples/demo.py [OUTPUT_FOLDER]
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image

import rec_dist

PHOTOS = ("astronaut.png", "chelsea.png", "coffee.png", "rocket.jpg")  # They come with scikit-image.
BPP = 0.4


def pixels(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image, float)


def main(folder: Path) -> int:
    originals, store, decoded = folder / "originals", folder / "photos.zarr", folder / "decoded"
    originals.mkdir(parents=True, exist_ok=True)
    for name in PHOTOS:
        shutil.copyfile(Path(skimage.data.__file__).with_name(name), originals / name)

    print(f"Compressing {len(PHOTOS)} photos to {BPP} bits a pixel on two Ray workers...", flush=True)
    coded = rec_dist.compress(
        originals, store, bpp=BPP, effort="fast", workers=2, overwrite=True, progress=True
    )
    if not coded.ok:
        print(coded, file=sys.stderr)
        return 1
    written = {item.name: item for item in rec_dist.decompress(store, decoded, overwrite=True).items}

    print(f"\n{'photo':<15}{'pixels':>9}{'file bytes':>12}{'coded bytes':>13}{'bpp':>7}{'PSNR':>10}")
    for item in sorted(coded.items, key=lambda item: item.name):
        if error := written[item.name].error:
            raise error
        squared_error = np.mean((pixels(originals / item.name) - pixels(written[item.name].path)) ** 2)
        size, before = f"{item.shape[1]}×{item.shape[0]}", (originals / item.name).stat().st_size
        psnr = 10 * np.log10(255**2 / squared_error)
        print(f"{item.name:<15}{size:>9}{before:>12,}{item.bytes:>13,}{item.bpp:>7.3f}{psnr:>7.2f} dB")
    stored = rec_dist.info(store)["stored_bytes"]
    print(
        f"\nCompressed in {coded.seconds:.0f} s, Ray's start included. PSNR is measured on the decoded files."
    )
    print(f"Store:     {store} ({stored:,} bytes, most of it the one copy of the prior)")
    print(f"Originals: {originals}\nDecoded:   {decoded}")
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")))
