"""Arrays under a prior with guides: their slices are coded in stacks."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.pyramid import TINY, untrained_prior

from rec_dist.codec import registry
from rec_dist.codec.common.planes import GUIDED_ARRAYS
from rec_dist.codec.pyramid.format.network import Pass
from rec_dist.records import Goal, Settings, Signal

_NARROW = TINY.fine._replace(passes=(Pass(0, 3),))
PRIOR = untrained_prior(replace(TINY, channels=1, guides=2, fine=_NARROW, coarse=_NARROW), "array")
shapes = (
    st.lists(st.integers(1, 19), min_size=1, max_size=4)
    .map(tuple)
    .filter(lambda shape: math.prod(shape) < 6000)
)


@given(shapes)
def test_every_variant_is_orthonormal_and_inverted(shape):
    samples = np.random.default_rng(0).standard_normal(shape)
    for variant in range(GUIDED_ARRAYS.variants(shape)):
        planes = GUIDED_ARRAYS.to_planes(samples, variant)
        assert [plane.shape for plane in planes] == GUIDED_ARRAYS.plane_shapes(shape, variant)
        assert sum(np.sum(plane**2) for plane in planes) == pytest.approx(np.sum(samples**2))
        np.testing.assert_allclose(GUIDED_ARRAYS.from_planes(planes, shape, variant), samples, atol=1e-12)


def test_a_slice_is_guided_by_the_decoded_slices_on_either_side():
    numbered = np.arange(11.0)[:, None, None] * np.ones((12, 13))
    planes = GUIDED_ARRAYS.to_planes(numbered, 0)
    assert [plane[:, 0, 0, 0].tolist() for plane in planes] == [[0, 8], [4], [2, 6, 10], [1, 3, 5, 7, 9]]
    assert GUIDED_ARRAYS.guide([], numbered.shape, 0) is None
    assert GUIDED_ARRAYS.guide(planes[:2], numbered.shape, 0)[:, 0, 0].tolist() == [[0, 4], [4, 8], [8, 8]]


@settings(max_examples=25)
@given(
    shapes,
    st.sampled_from(
        [("float32", 1e-4), ("float32", 0.3), ("float32", 0), ("float64", 1e-9), ("int16", 0), ("int16", 2)]
    ),
)
def test_any_shape_keeps_its_bound(shape, case):
    dtype, bound = case
    walk = np.random.default_rng(0).standard_normal(shape).cumsum(axis=0)
    samples = (300 + 9 * walk).astype(dtype)
    signal = Signal("array", shape, dtype, float(np.ptp(samples)) or 1.0)
    coded = registry.encode_tile(samples, signal, PRIOR, Goal(max_error=bound), Settings("fast"))
    error = registry.decode_tile(coded.code, signal, PRIOR) - samples.astype(float)
    assert np.abs(error).max() == coded.max_error <= bound


@given(st.lists(st.integers(1, 5000), min_size=1, max_size=4))
def test_a_tile_is_whole_if_it_can_be_and_never_large(shape):
    tile = registry.tile_shape(Signal("array", tuple(shape), "float32", 1.0), PRIOR)
    assert math.prod(tile) <= 2**21 and all(
        0 < side <= length for side, length in zip(tile, shape, strict=True)
    )
    assert tile == tuple(shape) or math.prod(shape) > 2**21 or sorted(shape)[-3] > 128
