"""Ablations of the paper preset, on photos that it was not trained on. Rates are the bytes of tile codes.

python benchmarks/paper_ablations.py thumbnails|patches TRAIN_FOLDER TEST_FOLDER WORK_FOLDER [--minutes 60]

Every variant trains for the same CPU time, in stages, and the variants take turns. After each stage its prior
is measured, which shows how the gaps move with training. The learning rates fall only towards the end of the
last. Stop it at any time: the same command goes on, and with --show it only prints what has been measured.
"""

import argparse
import copy
import json
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from round_trips import print_table

from rec_dist.actors.trainers import shard_group
from rec_dist.codec.common.exact import Kept
from rec_dist.codec.paper.codec import decode_tile
from rec_dist.codec.paper.encoder.fitting import SCHEDULES, AStarChooser, Fitter
from rec_dist.codec.paper.format.config import CONFIGS, PaperConfig, with_fields
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.prior import from_prior, to_prior
from rec_dist.codec.paper.format.signal import from_planes, to_planes
from rec_dist.codec.paper.format.tile import Header, network_for, render_planes, write_tile
from rec_dist.codec.paper.training.loop import Training
from rec_dist.native.compilation import enable_compilation_cache
from rec_dist.pipelines.train_paper import Checkpoint, read_items, shard_factories
from rec_dist.prior import Prior
from rec_dist.records import Signal, TileCode
from rec_dist.sampling import search_blocks
from rec_dist.storage.priors import read_prior, write_prior

THUMBNAIL, SMALL = replace(CONFIGS["thumbnail"], items=2048), replace(CONFIGS["small"], items=250)
COMBINER = replace(THUMBNAIL, reparameterisation=False, positional=False, permutation=False)
FINE = {"latent_channels": 4, "upsampler_factors": [[1, 1], [1, 1], [2, 2]], "upsampler_kernels": [3, 3, 3]}
STUDIES = {
    "thumbnails": {
        "COMBINER": COMBINER,
        "wide COMBINER": replace(COMBINER, hidden=(32, 32, 32), fourier_features=16, positional_channels=16),
        "reparameterised": replace(THUMBNAIL, positional=False),
        "RECOMBINER": THUMBNAIL,
        "fine RECOMBINER": with_fields(THUMBNAIL, FINE),
    },
    "patches": {
        "flat": replace(SMALL, hierarchy=False),
        "RECOMBINER": SMALL,
        "fine RECOMBINER": with_fields(SMALL, FINE),
    },
}
"""The first variant is the one that the others are set against."""
BPP, HELD_OUT = {"thumbnails": 1.0, "patches": 0.5}, {"thumbnails": 96, "patches": 24}
BLOCK_BITS = 16


def train_until(seconds: float, name: str, config: PaperConfig, options: argparse.Namespace) -> Prior:
    """Go on from the variant's checkpoint until it has had so much CPU time, compiling aside."""
    items, bpp = read_items(sorted(options.train.iterdir()), config), BPP[options.study]
    checkpoint = Checkpoint(options.work / f"{name}.checkpoint", items, config, minutes=options.minutes)
    with shard_group(partial(shard_factories, items, config, 0), 0) as group:
        blank = (training := Training(group.call, config, bpp)).save()
        training.advance(0)  # Compiles.
        training.restore(blank)
        notes = {"seconds": 0.0, **checkpoint.restore(training)}
        while notes["seconds"] < seconds:
            started = time.process_time()
            done = training.advance(notes["seconds"] / (60 * options.minutes))
            notes = {"seconds": notes["seconds"] + time.process_time() - started, **vars(done)}
            checkpoint.save(training, notes["seconds"] >= seconds, **notes)
        return to_prior(training.model(), notes)


def psnrs(photos: np.ndarray, decoded: np.ndarray) -> list[float]:
    return list(10 * np.log10(255**2 / np.mean((photos - decoded.astype(float)) ** 2, (1, 2, 3))))


def decode_elsewhere(codes: list[TileCode], signal: Signal, prior: Prior) -> np.ndarray:
    with ProcessPoolExecutor(1, get_context("spawn"), enable_compilation_cache) as pool:
        return np.stack(list(pool.map(partial(decode_tile, signal=signal, prior=prior), codes)))


def measure(prior: Prior, photos: np.ndarray, effort: str, ways: list[str]) -> dict[str, Any]:
    """Fit once, and then code in each way."""
    model, signal = from_prior(prior), Signal("image", photos.shape[1:], "uint8", 255)
    network, schedule = network_for(signal, model), SCHEDULES[effort]
    items = np.concatenate([to_planes(photo, signal) for photo in photos])
    header = Header(BLOCK_BITS, 0, np.zeros(0, int), Kept(None, np.zeros(0, np.uint8)))
    fitted, results = Fitter(model, network, items, np.ones_like(items), schedule, BLOCK_BITS, 0), {}
    fitted.fit()
    for way in ways:
        fitter = copy.copy(fitted)
        fitter.block_kl_bits = []
        if way == "no refinement":
            fitter.schedule = replace(schedule, steps_between_blocks=0)
        if way == "exact sample":  # No code stands for it, so its rate is the KL.
            noise = np.random.default_rng(0).normal
            fitter.code(lambda mean, log_std, _, noise=noise: noise(mean, np.exp(log_std)))
            latents = {level: latent.mean for level, latent in fitter.state.latents.items()}
            planes = np.asarray(render_planes(network, latents, model.shared))
            decoded = np.stack([from_planes(plane[None], signal, header.centre) for plane in planes])
            bits = sum(float(kl.sum()) for kl in fitter.block_kl_bits)
        else:
            chooser = AStarChooser(search_blocks, BLOCK_BITS, 0, 1)
            fitter.code(chooser)
            each = zip(photos, zip(*chooser.indices, strict=True), strict=True)
            codes = [write_tile(photo, signal, model, header, [indices], None)[0] for photo, indices in each]
            decoded, bits = decode_elsewhere(codes, signal, prior), 8 * sum(code.size for code in codes)
        results[way] = {"bpp": bits / photos[..., 0].size, "psnrs": psnrs(photos, decoded)}
    return results


def crops(folder: Path, config: PaperConfig, count: int) -> np.ndarray:
    """The first of those that training takes from this folder."""
    items = read_items(sorted(folder.iterdir()), replace(config, items=count))
    return np.rint((items + 0.5) * 255).astype(np.uint8)


def ways_of(stage: int, name: str, options: argparse.Namespace) -> list[str]:
    """A lead that is larger on the training items than on the others has been learnt by heart."""
    if stage < options.stages:
        return ["coded"]
    ways = ["coded", "its training items", "best effort"]
    if options.study == "thumbnails":
        return [*ways, "exact sample", *["no refinement"] * (name == "RECOMBINER")]
    return [*ways, *["no permutation"] * (name == "RECOMBINER")]


def study_stage(stage: int, name: str, ways: list[str], options: argparse.Namespace) -> dict[str, Any]:
    config = with_fields(STUDIES[options.study][name], json.loads(options.set))
    path = options.work / f"{name}-{stage}.safetensors"
    if not path.exists():
        write_prior(path, train_until(60 * options.minutes * stage / options.stages, name, config, options))
    prior, count = read_prior(path), options.held_out or HELD_OUT[options.study]
    photos = crops(options.test, config, count)
    # Training never sees the permutation, so the same prior serves without it.
    header = {**prior.header, "config": {**prior.header["config"], "permutation": False}}
    fitted_apart = {
        "its training items": (prior, crops(options.train, config, count), "default"),
        "no permutation": (Prior(header, prior.arrays), photos, "default"),
        "best effort": (prior, photos, "best"),
    }
    together = [way for way in ways if way not in fitted_apart]
    results = measure(prior, photos, "default", together) if together else {}
    results |= {way: measure(*fitted_apart[way], ["coded"])["coded"] for way in ways if way in fitted_apart}
    kl_units = from_prior(prior).levels["patch"].kl_units
    share = kl_units[Network(config, config.whole).weight_count :].sum() / kl_units.sum()
    return {"training": prior.header["training"], "positional": float(share), "ways": results}


def show(results: dict[str, Any], options: argparse.Namespace) -> None:
    def with_spread(values: np.ndarray) -> str:
        return f"{values.mean():.2f} ± {values.std(ddof=1) / len(values) ** 0.5:.2f}"

    first, rows = next(iter(STUDIES[options.study])), []
    for key, result in results.items():
        name, _, stage = key.rpartition("-")
        training, others = result["training"], results.get(f"{first}-{stage}", {}).get("ways")
        run = f"{training['seconds'] / 60:.1f}", str(training["number"]), f"{result['positional']:.0%}"
        for way, measured in result["ways"].items():
            own, gain = np.array(measured["psnrs"]), "–"
            if others and name != first:
                gain = with_spread(own - others.get(way, others["coded"])["psnrs"])
            rows.append([f"{name}, {way}", *run, f"{measured['bpp']:.3f}", with_spread(own), gain])
    heads = ["CPU minutes", "Rounds", "Positional share of a patch's KL", "bpp", "PSNR ± standard error"]
    print_table(["", *heads, f"Above {first}, photo by photo"], rows)


def main(options: argparse.Namespace) -> None:
    options.work /= options.study
    options.work.mkdir(parents=True, exist_ok=True)
    file, changes = options.work / "results.json", json.loads(options.set)
    settings = {name: getattr(options, name) for name in ("minutes", "stages", "held_out")} | changes
    stored = json.loads(file.read_text()) if file.exists() else {"settings": settings, "results": {}}
    if stored["settings"] != settings and not options.show:
        raise SystemExit(f"{options.work} is of a study with {stored['settings']}; choose another folder")

    def save() -> None:
        file.with_suffix(".part").write_text(json.dumps(stored))
        file.with_suffix(".part").replace(file)

    for stage in range(1, 1 if options.show else options.stages + 1):
        for name in options.only or STUDIES[options.study]:
            known = stored["results"].get(key := f"{name}-{stage}", {}).get("ways", {})
            if missing := [way for way in ways_of(stage, name, options) if way not in known]:
                save()  # So that the settings are on record before any prior is.
                result = study_stage(stage, name, missing, options)
                stored["results"][key] = result | {"ways": known | result["ways"]}
                save()
    show(stored["results"], options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    for folder in ("train", "test", "work"):
        parser.add_argument(folder, type=Path)
    parser.add_argument("--minutes", type=float, default=60, help="of CPU time for each variant")
    parser.add_argument("--stages", type=int, default=4)
    parser.add_argument(
        "--held-out", type=int, metavar="N", help="default: 96 thumbnails, or 24 larger crops"
    )
    parser.add_argument("--set", default="{}", metavar="JSON", help="fields to change in every configuration")
    parser.add_argument("--only", nargs="+", metavar="VARIANT")
    parser.add_argument("--show", action="store_true")
    enable_compilation_cache()
    main(parser.parse_args())
