"""The second generation: the same bits on every processor, and the same networks in coding as in training."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data
from support.pyramid import FIRST_IMAGE_PRIOR, TINY, kernels, untrained_prior

from rec_dist.codec.common.bits import SectionReader, SectionWriter
from rec_dist.codec.pyramid.encoder import smooth_layers
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.plane import Plane, Tuned, encode_plane
from rec_dist.codec.pyramid.encoder.posterior import Gaussian
from rec_dist.codec.pyramid.format.integer_layers import to_floats
from rec_dist.codec.pyramid.format.integer_network import IntegerArchitecture
from rec_dist.codec.pyramid.format.latents import Blocks
from rec_dist.codec.pyramid.format.network import Gain
from rec_dist.codec.pyramid.format.plane import decode_plane
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.errors import CorruptError
from rec_dist.native import gradients, library
from rec_dist.prior import Prior
from rec_dist.storage.priors import read_prior

PRIOR = untrained_prior(IntegerArchitecture())
PICTURE = (data.astronaut()[100:170, 180:270] - 128.0) / 9


def round_trip(plane, tuning=None):
    sections = SectionWriter()
    decoded = encode_plane(sections, plane, Effort(Blocks(), 32), tuning=tuning)
    reader = SectionReader(sections.code())
    np.testing.assert_array_equal(decode_plane(reader, plane.values.shape, plane.prior, plane.guide), decoded)
    reader.finish()
    return sections.code(), decoded


@settings(max_examples=15)
@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from([1, 3]), st.sampled_from([1, 1e3, 1e7]))
def test_a_plane_of_any_size_and_range_comes_back_within_a_few_steps(height, width, channels, gain):
    values = gain * PICTURE[:height, :width, :channels]
    assert np.abs(round_trip(Plane(values, PRIOR))[1] - values).max() < 12


def test_every_set_of_kernels_writes_and_decodes_the_same_bits():
    random, tuning = np.random.default_rng(0), {}
    guided = untrained_prior(IntegerArchitecture(guides=1))
    for level, (height, width, counts) in enumerate([(35, 45, 9), (18, 23, 4), (9, 12, 1), (5, 6, 1)]):
        weights = tuple(
            Gaussian(random.standard_normal((n, 8)), np.full((n, 8), -1.0)) for n in (1, 1, counts)
        )
        tuning[level] = Tuned(0, np.zeros((1, height, width, 18), np.float32), weights)
    results = []
    for name in library.available():
        with kernels(name):
            results.append(round_trip(Plane(PICTURE, guided, PICTURE[::-1]), tuning))
    assert {part for _, part in results[0][0].sections} == {0, 1, 2, 3, 5}
    for code, decoded in results[1:]:
        assert code == results[0][0] and decoded.tobytes() == results[0][1].tobytes()


@pytest.mark.parametrize("prior", [PRIOR, read_prior(FIRST_IMAGE_PRIOR)], ids=["integers", "floats"])
def test_jax_walks_through_a_level_as_the_coder_does(prior):
    model, random = load_model(prior), np.random.default_rng(0)
    coarse, details, finer = (
        3 * random.standard_normal((1, 7 * n, 9 * n, c), "f") for n, c in ((1, 3), (1, 9), (2, 9))
    )
    positional, gain = (
        random.standard_normal((1, 4, 5, 4), "f"),
        Gain(np.float32([0.8]), random.uniform(0.5, 2, (1, 7, 9, 1))),
    )

    def outputs(network, coarse, details, finer, positional, gain):
        context, found = network.context(coarse, None, None, gain), []
        proposal, view = network.propose(context, details, finer)

        def exchange(index, head):
            own = details[..., model.architecture.schedule(1)[index].bands] + 0
            found.extend(
                [head.outputs, head.filters, network.aim(index, view, head, network.sighting(own, abs(own)))]
            )
            return details, details / 2

        last, parent = network.walk(context, positional, exchange)
        return [*found, proposal, network.information(context), last.outputs, network.values(parent)]

    def in_jax(*inputs):
        return outputs(
            smooth_layers.smooth_networks(model.architecture, to_floats(prior.arrays), 2, False)[1], *inputs
        )

    inputs = coarse, details, finer, positional, gain
    pairs = zip(
        *map(jax.tree.leaves, (outputs(model.network(1), *inputs), jax.jit(in_jax)(*inputs))), strict=True
    )
    # A sum that lands on the edge between two integers may round either way, and that spreads.
    assert max(np.linalg.norm(ours - theirs) / np.linalg.norm(ours) for ours, theirs in pairs) < 0.03


@pytest.mark.skipif(not gradients.usable(), reason="needs AVX-512 BF16")
@pytest.mark.parametrize(("activate", "outputs"), [(True, 80), (False, 7)])
def test_the_bfloat16_kernels_have_the_gradients_of_xla(activate, outputs):
    random = np.random.default_rng(0)
    shapes = (53, outputs), (outputs,), (3, 5, 11, 5), (3, 5, 11, 3), (3, 5, 11, outputs), (3, 5, 11, outputs)
    *arrays, pull = (jnp.asarray(random.standard_normal(shape), jnp.bfloat16).astype("f") for shape in shapes)

    def loss(layer, squash, kernel, bias, near, values, skip):
        sources, skip = [near, squash(values**3)], skip.astype(jnp.bfloat16) if activate else None
        return jnp.sum(pull * layer(((3, 3, 5), (1, 1, 8)), kernel / 8, bias, sources, skip, activate))

    both = (gradients.layer, gradients.squash), (smooth_layers._layer, smooth_layers._squash)
    for ours, theirs in zip(*(jax.grad(loss, range(2, 7))(*own, *arrays) for own in both), strict=True):
        assert np.abs(ours - theirs).sum() <= 0.02 * np.abs(theirs).sum()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("fine/stem", lambda kernel: kernel + np.int8(40)),
        ("fine/stem", lambda kernel: kernel.astype(np.float32)),
        ("coarse/stem.scale", lambda scale: scale * np.inf),
        ("coarse/probe", lambda kernel: kernel[1:]),
        ("coarse/spread", lambda spread: spread[1:]),
    ],
)
def test_a_wrong_array_is_named(name, change):
    with pytest.raises(CorruptError, match=name):
        load_model(Prior(PRIOR.header, {**PRIOR.arrays, name: change(PRIOR.arrays[name])}))


def test_impossible_networks_and_later_formats_are_refused():
    with pytest.raises(CorruptError, match="upgrade"):
        load_model(Prior({**PRIOR.header, "format": 3}, PRIOR.arrays))
    for wrong in ({"features": 24}, {"side": 4}, {"blocks": (0,)}):
        described = {**untrained_prior(TINY).header["architecture"], "fine": TINY.fine._replace(**wrong)}
        with pytest.raises(CorruptError, match="impossible"):
            load_model(Prior({**PRIOR.header, "architecture": described}, PRIOR.arrays))
    gap = replace(TINY, fine=TINY.fine._replace(passes=(TINY.fine.passes[0]._replace(parity=0),)))
    with pytest.raises(CorruptError, match="cover each band"):
        load_model(untrained_prior(gap))
