"""Priors of both generations for tests, and a way to choose the kernels."""

from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

import rec_dist
from rec_dist.codec.pyramid.format.integer_network import IntegerArchitecture, IntegerWidths
from rec_dist.codec.pyramid.format.network import Pass
from rec_dist.codec.pyramid.format.prior import to_prior
from rec_dist.codec.pyramid.training.objective import initial_weights
from rec_dist.native import library

FIRST_IMAGE_PRIOR = Path(rec_dist.__file__).parent / "priors" / "pyramid-image.safetensors"
_NARROW = IntegerWidths(16, 16, 16, 16, 16, 16, 3, (0, 0), (Pass(0, 9),))
TINY = IntegerArchitecture(fine=_NARROW, coarse=_NARROW)
"""Small enough to compile in seconds."""


@cache
def untrained_prior(architecture, kind="image", wildness=10):
    """Of the second generation. Every layer has an effect, and there are weight latents."""
    random, weights = np.random.default_rng(0), initial_weights(architecture, 0)
    for level in (0, 1):
        network = architecture.network(level)
        for name, layer in architecture.layers(level).items():
            weights[f"{network}/{name}"] *= wildness if layer.result == "outputs" else 1
        shape = 8, architecture.widths(level).hidden + 1, sum(architecture.outputs(level))
        weights[f"{network}/basis"] = random.standard_normal(shape)
        weights[f"{network}/log_std"], weights[f"{network}/log_scale"] = (
            np.full((4, 3, 8), -4.0),
            np.zeros((4, 3, 8)),
        )
    return to_prior(kind, architecture, weights, {})


@contextmanager
def kernels(name):
    with mock.patch.object(library, "chosen", lambda: name):
        yield
