import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rec_dist.codec.common import layers, wavelet
from rec_dist.codec.common.planes import LAYOUTS
from rec_dist.codec.pyramid.encoder.sensitivity import hierarchy_posteriors
from rec_dist.codec.pyramid.format import patches

sides = st.integers(1, 40)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@given(sides, sides, st.sampled_from(wavelet.TRANSFORMS), st.sampled_from([1, 2]))
def test_a_level_is_inverted_at_any_size_and_adds_no_coefficients(height, width, transform, axes):
    image = noise(1, height, width, 2)
    coarse, details = wavelet.analyse(image, transform, axes)
    present = wavelet.present((height, width), 2, axes)
    assert coarse.size + present.sum() == image.size
    assert not details[0][~present].any()
    np.testing.assert_allclose(wavelet.synthesise(coarse, details, (height, width), transform, axes), image)


def test_the_wavelet_leaves_no_details_of_a_cubic():
    x = np.linspace(-1, 1, 64)
    details = wavelet.analyse((x**3 - x * x)[None, None, :, None], "cdf97", 1)[1]
    assert np.abs(details[0, 0, 2:-2]).max() < 1e-9


@given(
    st.tuples(st.just("image"), st.tuples(sides, sides, st.integers(1, 4)))
    | st.tuples(st.just("audio"), st.tuples(st.integers(1, 5000), st.integers(1, 3)))
    | st.tuples(st.just("protein"), st.tuples(sides, st.just(3)))
    | st.tuples(st.just("array"), st.lists(st.integers(1, 7), min_size=1, max_size=4).map(tuple))
)
def test_every_layout_is_orthonormal_and_inverted(case):
    layout, samples = LAYOUTS[case[0]], noise(*case[1])
    for variant in range(layout.variants(samples.shape)):
        planes = layout.to_planes(samples, variant)
        assert [plane.shape for plane in planes] == layout.plane_shapes(samples.shape, variant)
        assert sum(np.sum(plane**2) for plane in planes) == pytest.approx(np.sum(samples**2))
        np.testing.assert_allclose(layout.from_planes(planes, samples.shape, variant), samples, atol=1e-12)


def test_the_mdct_gathers_a_tone_into_a_few_bands():
    (plane,) = LAYOUTS["audio"].to_planes(np.sin(np.arange(4096) * np.pi * 40.3 / 256)[:, None], 0)
    energy = np.sum(plane[1:-1, :, 0] ** 2, axis=0)
    assert energy[37:44].sum() > 0.999 * energy.sum()


@pytest.mark.parametrize("padding", ["constant", "edge"])
def test_numpy_and_jax_layers_agree(padding):
    import jax.numpy as jnp

    x, weights = noise(2, 7, 9, 3), {"a": noise(5, 3, 3, 4), "a.bias": noise(4)}
    on_device = layers.layer(weights, "a", jnp.asarray(x), padding, plus=0.5, rectify=True)
    on_host = layers.layer(weights, "a", x, padding, plus=np.full(4, 0.5), rectify=True)
    np.testing.assert_allclose(on_host, on_device, atol=1e-4)


@given(sides, sides)
def test_patches_paste_back(height, width):
    image = noise(1, height, width, 3)
    np.testing.assert_array_equal(patches.paste(patches.cut(image, (16, 16)), (16, 16), height, width), image)


def test_the_hierarchy_has_the_means_of_the_joint_gaussian():
    members = [np.zeros(5, int), np.array([0, 1, 0, 1, 1]), np.arange(5)]
    descent, curvature, variances = noise(5, 1), 1 + noise(5, 1) ** 2, np.array([[2.0], [0.5], [0.1]])
    sums = np.hstack([np.eye(owners.max() + 1)[owners] for owners in members])
    precision = sums.T @ (curvature * sums) + np.diag(1 / np.repeat(variances, [1, 2, 5]))
    posteriors = hierarchy_posteriors(descent, curvature, members, variances)
    means, spreads = (np.concatenate(part) for part in zip(*posteriors, strict=True))
    np.testing.assert_allclose(means, np.linalg.solve(precision, sums.T @ descent))
    np.testing.assert_allclose(spreads[:, 0], 1 / np.diag(precision))
