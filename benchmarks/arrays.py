"""Real arrays beside SZ3 and ZFP: at the same bound on every error, and at the same PSNR."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
from matplotlib.cbook import get_sample_data
from round_trips import argument_parser, print_table, round_trips

from rec_dist.evaluation.baselines.usual import Coded, sz3, zfp
from rec_dist.evaluation.metrics import bd_rate, errors, psnr
from rec_dist.media.base import full_region
from rec_dist.media.sources import open_source

BOUNDS = (1e-2, 1e-3)
"""As parts of the range of values."""
PSNRS = (35, 42, 49, 56)


def arrays(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """As float32, the type that the other two are made for."""
    yield "Elevation", get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(np.float32)
    scan = nibabel.load(Path(nibabel.__file__).parent / "tests" / "data" / "example4d.nii.gz")
    yield "Functional MRI", np.ascontiguousarray(scan.get_fdata(dtype=np.float32).T)
    with open_source(folder / "carphone_pristine.mp4", frames=slice(0, 32)) as clip:
        yield "Carphone, luma", clip.read(full_region(clip.signal.shape)) @ np.float32([0.299, 0.587, 0.114])


def compare(name: str, array: np.ndarray, options: argparse.Namespace) -> list[object]:
    span = float(np.ptp(array))
    targets = [*({"max_error": bound * span} for bound in BOUNDS), *({"psnr": target} for target in PSNRS)]
    ours = round_trips(array, targets, options)
    row: list[object] = [f"{name}, {'×'.join(map(str, array.shape))}"]
    for bound, coded in zip(BOUNDS, ours, strict=False):
        three = coded, sz3(array, bound * span), zfp(array, bound * span)
        assert np.abs(errors(array, coded.decoded)).max() <= bound * span
        row.append(" / ".join(f"{8 * each.size / array.size:.2f}" for each in three))

    def curve(results: list[Coded]) -> tuple[list[int], list[float]]:
        return [coded.size for coded in results], [psnr(array, coded.decoded, span) for coded in results]

    for codec in (sz3, zfp):
        reference = curve([codec(array, span * 2.0**power) for power in range(-11, 5)])
        row.append(f"{bd_rate(*reference, *curve(ours[len(BOUNDS) :])):+.1f}%")
    return row


def main(options: argparse.Namespace) -> None:
    bounded = (f"Bits a value within {bound:.1%}: rec-dist / SZ3 / ZFP" for bound in BOUNDS)
    heads = ["Array", *bounded, "BD-rate against SZ3", "BD-rate against ZFP"]
    print_table(heads, (compare(name, array, options) for name, array in arrays(options.folder)))


if __name__ == "__main__":
    main(argument_parser(__doc__, "holds carphone_pristine.mp4").parse_args())
