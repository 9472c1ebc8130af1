"""What can be checked of GPUs without one."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
from support.paper import TINY, smooth_pictures

from rec_dist.codec.common.fitting import fit
from rec_dist.codec.paper.encoder.fitting import SCHEDULES, Fitter, steer_blocks
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.prior import from_prior
from rec_dist.codec.paper.format.tile import render_planes
from rec_dist.codec.paper.training.shard import posterior_step, shared_step
from rec_dist.storage.priors import write_prior

SHARDED = """
import sys
import jax
import numpy as np
from support.paper import TINY, smooth_pictures
from rec_dist.codec.paper.encoder.fitting import SCHEDULES, Fitter
from rec_dist.native.compilation import enable_compilation_cache
from rec_dist.codec.paper.format.network import Network, local_mesh
from rec_dist.codec.paper.format.prior import from_prior
from rec_dist.storage.priors import read_prior

enable_compilation_cache()
model, network = from_prior(read_prior(sys.argv[1])), Network(TINY, TINY.whole, local_mesh())
items = smooth_pictures(3).astype(np.float32) / 255 - 0.5
fitter = Fitter(model, network, items, np.ones_like(items), SCHEDULES["fast"], 16, 0)
fitter.advance(5, (1.0, 1.0))
latents = {name: latent.mean for name, latent in fitter.state.latents.items()}
patches = jax.jit(network.render)(latents, model.shared)
assert [len(shard.data) for shard in patches.addressable_shards] == [6, 6]
np.save(sys.argv[2], latents["patch"])
"""


def fitter_of(model):
    items = smooth_pictures(3).astype(np.float32) / 255 - 0.5
    return Fitter(model, Network(TINY, TINY.whole), items, np.ones_like(items), SCHEDULES["fast"], 16, 0)


def test_two_devices_share_the_patches_and_fit_what_one_does(tiny_prior, tmp_path):
    write_prior(tmp_path / "prior", tiny_prior)
    variables = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SHARDED, tmp_path / "prior", tmp_path / "means.npy"]
    subprocess.run(command, env=os.environ | variables, cwd=Path(__file__).parents[2], check=True)
    fitter = fitter_of(from_prior(tiny_prior))
    fitter.advance(5, (1.0, 1.0))
    np.testing.assert_allclose(np.load(tmp_path / "means.npy"), fitter.state.latents["patch"].mean, atol=1e-4)


def test_every_hot_kernel_lowers_for_cuda_without_a_call_to_the_host(tiny_prior):
    fitter = fitter_of(from_prior(tiny_prior))
    network, state, data, shared = fitter.network, fitter.state, fitter.data, fitter.model.shared
    latents = {name: latent.mean for name, latent in state.latents.items()}
    moments = jax.eval_shape(optax.scale_by_adam().init, shared)
    for traced in (
        fit.trace(network, state, data, 10, (1.0, 1.0), 5, steer_blocks),
        posterior_step.trace(network, state, shared, data["target"], 1.0),
        shared_step.trace(TINY, shared, moments, shared, 1.0),
        render_planes.trace(network, latents, shared),
    ):
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo" in text and "callback" not in text
