"""A yardstick for the paper preset: the best linear decoder of thumbnails, with the same kind of latents.

python benchmarks/paper_linear.py TRAIN_FOLDER TEST_FOLDER

Latents are independent Gaussians under one fixed prior, and each thumbnail has the same KL. The decoder's
directions are the principal components, and their scales come from reverse water-filling. The PSNR is that of
exact posterior samples, so it compares with the ablations' "exact sample", not with real codes.
"""

import argparse
from pathlib import Path

import numpy as np
from paper_ablations import BPP, HELD_OUT, THUMBNAIL, crops, psnrs
from round_trips import print_table
from scipy.linalg import eigh
from scipy.optimize import brentq

from rec_dist.codec.common.hierarchy import gaussian_kl_nats

_LOG_NOISE_RANGE = -15.0, 20.0


def sample(values: np.ndarray, scales: np.ndarray, nats: float, random: np.random.Generator) -> np.ndarray:
    """From the posterior of least expected squared error among those with this KL."""

    def posterior(log_noise: float) -> tuple[np.ndarray, np.ndarray]:
        variance = 1 / (1 + scales**2 / np.exp(log_noise))
        return values * scales * variance / np.exp(log_noise), np.log(variance) / 2

    found = brentq(lambda at: gaussian_kl_nats(*posterior(at)).sum() - nats, *_LOG_NOISE_RANGE)
    mean, log_std = posterior(found)
    return scales * random.normal(mean, np.exp(log_std))


def linear_psnrs(training: np.ndarray, photos: np.ndarray, bpp: float) -> list[float]:
    rows, nats = training.reshape(len(training), -1), bpp * photos[0, ..., 0].size * np.log(2)
    variances, directions = eigh(np.cov(rows.T, dtype=np.float32))
    level = np.exp(
        brentq(lambda at: np.log(np.maximum(variances / np.exp(at), 1)).sum() / 2 - nats, *_LOG_NOISE_RANGE)
    )
    used, centre, random = variances > level, rows.mean(axis=0), np.random.default_rng(0)
    scales, directions = np.sqrt(variances[used] - level), directions[:, used]
    values = (photos.reshape(len(photos), -1) - centre) @ directions
    decoded = centre + np.stack([sample(own, scales, nats, random) for own in values]) @ directions.T
    return psnrs(photos, np.rint(decoded).clip(0, 255).reshape(photos.shape))


def main(options: argparse.Namespace) -> None:
    photos = crops(options.test, THUMBNAIL, HELD_OUT["thumbnails"])
    training = crops(options.train, THUMBNAIL, THUMBNAIL.items)
    turned = [np.rot90(own, turns, (1, 2)) for own in (training, training[:, ::-1]) for turns in range(4)]
    sets = {"The training thumbnails": training, "Turned and mirrored in 8 ways": np.concatenate(turned)}
    print_table(
        ["Fitted to", "PSNR of the held-out ones"],
        (
            [name, f"{np.mean(linear_psnrs(own, photos, BPP['thumbnails'])):.2f}"]
            for name, own in sets.items()
        ),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for folder in ("train", "test"):
        parser.add_argument(folder, type=Path)
    main(parser.parse_args())
