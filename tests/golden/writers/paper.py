"""The ``paper`` preset. Any indices are a valid code, so these are random, and nothing is fitted."""

# ruff: noqa: I001  (it sorts by the modules that exist here, and these are those of the release)

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
from golden.observe import FOLDER
from golden.writers.pyramid import deep, photo, sound, trace
from golden.writers.video import clip

import rec_dist
from rec_dist.codec import paper
from rec_dist.codec.paper_blocks import coding_order, plan_blocks
from rec_dist.model.paper import Network
from rec_dist.model.paper_config import CONFIGS, SWITCHES
from rec_dist.model.paper_prior import Level, PaperModel, to_prior
from rec_dist.storage.priors import write_prior
from rec_dist.training.paper_shard import initial_priors

_TINY = {"hidden": (4, 3), "fourier_features": 6, "positional_channels": 2, "latent_channels": 3}
_TINY |= {"upsampler_channels": (3, 2)}
_CONFIGS = {
    "own-paper-audio": replace(CONFIGS["audio"], patch=(160,), group=(2,), whole=(5,), **_TINY),
    "own-paper-protein": replace(CONFIGS["protein"], **_TINY),
    "own-paper-video": replace(CONFIGS["video"], group=(1, 1, 2), whole=(1, 2, 3), **_TINY),
    "own-paper-combiner": replace(
        CONFIGS["kodak"], patch=(8, 12), **dict.fromkeys(SWITCHES, False), **_TINY | {"fourier_features": 12}
    ),
}
_CONFIGS["own-paper-edges"] = _CONFIGS["own-paper-combiner"]


def _own_prior(name):
    config, path, random = _CONFIGS[name], FOLDER / f"{name}.safetensors", np.random.default_rng(6)
    network = Network(config, config.whole)
    shared = {
        key: value + random.normal(0, 0.02, value.shape)
        for key, value in jax.jit(network.initial_shared)(0).items()
    }
    levels = {
        level: Level(
            random.normal(mean, np.exp(log_std)), log_std, log_std - 1, random.integers(0, 9000, len(mean))
        )
        for level, (mean, log_std) in initial_priors(network).items()
    }
    if name == "own-paper-edges":  # Blocks that are exactly full, or would be one unit over.
        levels["patch"].kl_units[:] = random.choice([4096, 4096, 4097], len(levels["patch"].mean))
    if not path.exists():
        write_prior(path, to_prior(PaperModel(config, shared, levels, 1e-6), {}))
    return path


def _random_indices(planes, network, model, settings, search):
    random, bits = np.random.default_rng(7), paper._block_bits(settings)
    rounds = list(coding_order(plan_blocks(network, model.levels, bits)))
    return ([random.integers(1 << bits, size=len(sources)) for _, _, sources in rounds] for _ in planes)


def _coded(samples, prior=None, previews=(), **options):
    with patch.object(paper, "_code_planes", _random_indices):
        file = rec_dist.encode(samples(), preset="paper", prior=prior and _own_prior(prior), **options)
    return file, {"prior": prior, "previews": list(previews)}


def _grey_and_alpha():
    samples = photo(11, 17)()[..., :2].copy()
    samples[:4, :, 1], samples[8:, :, 1] = 0, 255
    return samples


CASES = {
    "paper-hierarchy": partial(_coded, deep(70, 90), previews=[1, 5]),
    "paper-combiner": partial(_coded, deep(11, 17), "own-paper-combiner", block_bits=24, seed=9),
    "paper-alpha-bound": partial(_coded, _grey_and_alpha, "own-paper-combiner", kind="image", max_error=40),
    "paper-edges": partial(_coded, deep(11, 17), "own-paper-edges", block_bits=4),
    "paper-audio": partial(_coded, sound(700, 2), "own-paper-audio", kind="audio", block_bits=4),
    "paper-protein": partial(
        _coded, lambda: trace(90)() + np.float32([300, -70, 0]), "own-paper-protein", kind="protein"
    ),
    "paper-video": partial(_coded, clip(5, 18, 40, np.uint16), "own-paper-video", kind="video"),
}
