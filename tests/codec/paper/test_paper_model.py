import math
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.signal import correlate
from support.paper import TINY

from rec_dist.codec.paper.format.blocks import next_fit, plan_blocks
from rec_dist.codec.paper.format.config import CONFIGS, SWITCHES, load_config
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.prior import from_prior
from rec_dist.codec.paper.format.siren import sine
from rec_dist.codec.paper.format.upsampler import UpsampledConv
from rec_dist.errors import CorruptError, InputError
from rec_dist.prior import Prior


@pytest.mark.parametrize(("factors", "size"), [((4, 2), 5), ((2,), 3), ((1, 1), 3), ((6, 1, 2), 3)])
def test_the_folded_convolution_equals_upsampling_and_then_convolving(factors, size):
    normal = np.random.default_rng(0).normal
    coarse = normal(size=(*(2, 3, 2)[: len(factors)], 2))
    kernel, bias = normal(size=(*[size] * len(factors), 2, 3)), normal(size=3)
    fine = coarse
    for axis, factor in enumerate(factors):
        fine = fine.repeat(factor, axis)
    fine = np.pad(fine, [(size // 2, size // 2)] * len(factors) + [(0, 0)])
    expected = np.concatenate([correlate(fine, kernel[..., i], "valid") for i in range(3)], -1) + bias
    folded = jax.jit(UpsampledConv(3, factors, size).apply)(
        {"params": {"kernel": kernel, "bias": bias}}, coarse[None]
    )
    np.testing.assert_allclose(folded[0], expected, atol=1e-4)


def test_the_polynomial_sine_and_its_derivative():
    angles = np.linspace(-40, 40, 4001, dtype=np.float32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(sine)))(angles)
    np.testing.assert_allclose([values, slopes], [np.sin(angles), np.cos(angles)], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "extent", "rows"),
    [
        ("cifar10", (32, 32), [1]),
        ("kodak", (512, 768), [1, 6, 96]),
        ("audio", (48_000,), [1, 15, 60]),
        ("video", (24, 128, 128), [1, 4, 64]),
        ("protein", (96,), [1]),
    ],
)
def test_the_authors_configurations_render_items_of_their_size(name, extent, rows):
    config = load_config(name)
    network = Network(config, config.whole)
    latents = {level: jax.ShapeDtypeStruct((1, *shape), "float32") for level, shape in network.shapes.items()}
    shared = jax.eval_shape(network.initial_shared, 0)
    assert config.extent(config.whole) == extent and [shape[0] for shape in network.shapes.values()] == rows
    assert shared["transform.1"].shape == (33 * 32, 33 * 32)
    assert jax.eval_shape(network.render, latents, shared).size == math.prod(extent) * config.channels


def test_with_every_switch_off_only_a_sirens_weights_are_left():
    network = Network(replace(CONFIGS["kodak"], **dict.fromkeys(SWITCHES, False)), (8, 12))
    assert network.shapes == {"patch": (96, 3 * 33 * 32 + 33 * 3)}
    assert list(jax.eval_shape(network.initial_shared, 0)) == ["offset"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be"])
def test_a_toml_file_changes_its_base(tmp_path, encoding):
    text = "\ufeff" * ("16" in encoding) + 'base = "audio"\r\nhidden = [8, 8]\npositional = false # é\n'
    (tmp_path / "own.toml").write_bytes(text.encode(encoding))
    assert load_config(tmp_path / "own.toml") == replace(CONFIGS["audio"], hidden=(8, 8), positional=False)


def test_a_toml_file_in_another_encoding_is_refused(tmp_path):
    (tmp_path / "own.toml").write_bytes("# é".encode("latin-1"))
    with pytest.raises(InputError, match=r"own\.toml: .*save it as UTF-8"):
        load_config(tmp_path / "own.toml")


@pytest.mark.parametrize(
    "text",
    [
        "hiden = [8]",
        "patch = [60, 64]",
        "patch = [64]",
        "rounds = 0",
        "rounds = 1.5",
        "hierarchy = 1",
        "base = []",
        "x",
        "kind = 'array'",
    ],
)
def test_a_bad_configuration_is_refused_by_name(tmp_path, text):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=r"own\.toml: "):
        load_config(tmp_path / "own.toml")


def test_next_fit_never_looks_back_and_gives_a_large_item_its_own_bin():
    assert next_fit(np.array([20, 9, 7, 1, 16, 0, 2]), 16) == [0, 1, 3, 4, 6, 7]


@pytest.mark.parametrize("permutation", [False, True])
def test_blocks_hold_every_latent_once_and_mix_rows_only_with_the_permutation(tiny_prior, permutation):
    network = Network(replace(TINY, permutation=permutation), (3, 4))
    plan = plan_blocks(network, from_prior(tiny_prior).levels, 16)["patch"]
    rows, columns = np.divmod(plan.sources, plan.sources.shape[1])
    assert sorted(plan.sources.ravel()) == list(range(plan.sources.size))
    assert np.all(columns == columns[0]) and np.any(np.diff(columns[0]) < 0)
    assert np.any(rows != rows[:, :1]) == permutation


def test_a_prior_that_contradicts_its_configuration_is_refused(tiny_prior):
    header, arrays = tiny_prior.header, tiny_prior.arrays
    for damaged in (
        Prior({**header, "format": 2}, arrays),
        Prior({**header, "config": {**header["config"], "hidden": [7]}}, arrays),
        Prior(header, {name: array for name, array in arrays.items() if name != "group.mean"}),
        Prior(header, {**arrays, "patch.mean": arrays["patch.mean"] * np.nan}),
    ):
        with pytest.raises(CorruptError, match="paper prior"):
            from_prior(damaged)
