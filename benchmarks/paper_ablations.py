"""Ablations of the paper preset, on photos that it was not trained on. Rates are the bytes of tile codes.

python benchmarks/paper_ablations.py thumbnails|patches TRAIN_FOLDER TEST_FOLDER WORK_FOLDER

Priors are trained into WORK_FOLDER unless they are there already.
"""

import argparse
import copy
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from rec_dist.codec.common.exact import Kept
from rec_dist.codec.paper.codec import decode_tile
from rec_dist.codec.paper.encoder.fitting import SCHEDULES, AStarChooser, Fitter
from rec_dist.codec.paper.format.config import CONFIGS, PaperConfig
from rec_dist.codec.paper.format.prior import from_prior
from rec_dist.codec.paper.format.signal import from_planes, to_planes
from rec_dist.codec.paper.format.tile import Header, network_for, render_planes, write_tile
from rec_dist.native.compilation import enable_compilation_cache
from rec_dist.pipelines.train_paper import read_items, train_paper
from rec_dist.prior import Prior
from rec_dist.records import Signal, TileCode
from rec_dist.sampling.blocks.astar import search_blocks
from rec_dist.storage.priors import read_prior, shipped_prior, write_prior

THUMBNAIL, SMALL = CONFIGS["thumbnail"], CONFIGS["small"]
# COMBINER's steps are cheaper, so it takes more of them in the same time.
COMBINER = replace(
    THUMBNAIL, reparameterisation=False, positional=False, permutation=False, steps_per_round=9
)


def trained(name: str, config: PaperConfig, bpp: float, options: argparse.Namespace) -> Prior:
    path = options.work / f"{name}.safetensors"
    if not path.exists():
        items = read_items(sorted(options.train.iterdir()), config)
        started, rounds = time.process_time(), []
        write_prior(path, train_paper(items, config, bpp, workers=0, report=rounds.append))
        print(f"{name}: trained in {time.process_time() - started:.0f} CPU seconds; {rounds[-1]}", flush=True)
    return read_prior(path)


def held_out(options: argparse.Namespace, config: PaperConfig, count: int) -> np.ndarray:
    files = sorted(options.test.iterdir())
    return np.rint((read_items(files, replace(config, items=count)) + 0.5) * 255).astype(np.uint8)


def psnr(photos: np.ndarray, decoded: np.ndarray) -> float:
    return float(np.mean(10 * np.log10(255**2 / np.mean((photos - decoded.astype(float)) ** 2, (1, 2, 3)))))


def decode_elsewhere(codes: list[TileCode], signal: Signal, prior: Prior) -> np.ndarray:
    with ProcessPoolExecutor(1, get_context("spawn"), enable_compilation_cache) as pool:
        return np.stack(list(pool.map(partial(decode_tile, signal=signal, prior=prior), codes)))


def measure(name: str, prior: Prior, photos: np.ndarray, variants: tuple[str, ...] = ()) -> None:
    """Fit once, and then code in each way."""
    model, signal = from_prior(prior), Signal("image", photos.shape[1:], "uint8", 255)
    network, schedule = network_for(signal, model), SCHEDULES["default"]
    items = np.concatenate([to_planes(photo, signal) for photo in photos])
    header = Header(16, 0, np.zeros(0, int), Kept.find(photos[0], signal))
    fitted = Fitter(model, network, items, np.ones_like(items), schedule, 16, 0)
    fitted.fit()
    for variant in ("coded", *variants):
        fitter = copy.copy(fitted)
        fitter.block_kl_bits = []
        if variant == "no refinement":
            fitter.schedule = replace(schedule, steps_between_blocks=0)
        if variant == "exact sample":  # No code stands for it, so its rate is the KL.
            noise = np.random.default_rng(0).normal
            fitter.code(lambda mean, log_std, _, noise=noise: noise(mean, np.exp(log_std)))
            latents = {level: latent.mean for level, latent in fitter.state.latents.items()}
            planes = np.asarray(render_planes(network, latents, model.shared))
            decoded = np.stack([from_planes(plane[None], signal, header.centre) for plane in planes])
            bits = sum(kl.sum() for kl in fitter.block_kl_bits)
        else:
            chooser = AStarChooser(search_blocks, 16, 0, 1)
            fitter.code(chooser)
            each = zip(photos, zip(*chooser.indices, strict=True), strict=True)
            codes = [write_tile(photo, signal, model, header, [indices], None)[0] for photo, indices in each]
            decoded, bits = decode_elsewhere(codes, signal, prior), 8 * sum(code.size for code in codes)
        near = np.mean(np.abs(np.concatenate(fitter.block_kl_bits, axis=1) - 16) <= 1)
        rate = bits / photos[..., 0].size
        print(
            f"| {name}, {variant} | {rate:.3f} bpp | {psnr(photos, decoded):.2f} dB | {near:.1%} |",
            flush=True,
        )


def thumbnails(options: argparse.Namespace) -> None:
    photos = held_out(options, THUMBNAIL, 16)
    recombiner = trained("recombiner", THUMBNAIL, 1.0, options)
    measure("RECOMBINER", recombiner, photos, ("no refinement", "exact sample"))
    measure("COMBINER", trained("combiner", COMBINER, 1.0, options), photos)


def patches(options: argparse.Namespace) -> None:
    photos, shipped = held_out(options, SMALL, 4), shipped_prior("image", "paper")
    measure("RECOMBINER", shipped, photos)
    # Training never sees the permutation, so the same prior serves without it.
    header = {**shipped.header, "config": {**shipped.header["config"], "permutation": False}}
    measure("no permutation", Prior(header, shipped.arrays), photos)
    measure("no hierarchy", trained("flat", replace(SMALL, hierarchy=False), 0.5, options), photos)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("thumbnails", "patches"))
    for folder in ("train", "test", "work"):
        parser.add_argument(folder, type=Path)
    arguments = parser.parse_args()
    enable_compilation_cache()
    {"thumbnails": thumbnails, "patches": patches}[arguments.study](arguments)
