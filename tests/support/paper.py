from dataclasses import replace

import jax
import numpy as np

from rec_dist.codec.paper.format.config import CONFIGS
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.prior import KL_UNITS_PER_BIT, LatentPrior, PaperModel
from rec_dist.codec.paper.training.shard import initial_priors

TINY = replace(
    CONFIGS["small"],
    patch=(8, 8),
    group=(1, 2),
    whole=(2, 2),
    tile=(),
    hidden=(6,),
    fourier_features=4,
    positional_channels=2,
    latent_channels=4,
    upsampler_channels=(),
    upsampler_factors=((4, 4),),
    upsampler_kernels=(5,),
    items=16,
    batch_items=4,
    rounds=60,
    initial_beta=3e-6,
    beta_step=0.1,
)


def smooth_pictures(count, seed=0):
    """uint8 ``[count, 16, 16, 3]``: a colour and a slope each."""
    colour, down, across = np.random.default_rng(seed).uniform(-1, 1, (3, count, 1, 1, 3))
    ramp = np.linspace(-1, 1, 16)[:, None]
    return np.rint(128 + 60 * colour + 30 * down * ramp[:, None] + 30 * across * ramp).astype(np.uint8)


def untrained_model(config):
    network = Network(config, config.whole)
    levels = {
        name: LatentPrior(mean, log_std, log_std - 1, np.full(len(mean), KL_UNITS_PER_BIT))
        for name, (mean, log_std) in initial_priors(network).items()
    }
    return PaperModel(config, jax.jit(network.initial_shared)(0), levels, 1e-6)
