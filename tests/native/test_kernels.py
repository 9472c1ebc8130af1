"""Every set of kernels that this processor runs, against plain NumPy. It runs under qemu too."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rec_dist.errors import InputError
from rec_dist.native import layers, library, passes
from rec_dist.sampling import randomness
from rec_dist.sampling.blocks.chain_search import search_chain

sides = st.integers(1, 21)
windows = st.lists(
    st.tuples(st.sampled_from([1, 3, 5]), st.sampled_from([1, 3, 5]), st.integers(1, 6)),
    min_size=1,
    max_size=3,
)
pytestmark = pytest.mark.usefixtures("each_set")


@pytest.fixture(scope="module", params=library.available())
def each_set(request):
    with mock.patch.object(library, "chosen", lambda: request.param):
        yield


def gathered(sources, shapes, mode="constant"):
    """Each position's inputs, in the order of a kernel's rows."""
    parts = []
    for x, (rows, columns, _) in zip(sources, shapes, strict=True):
        wide = np.pad(x, ((0, 0), (rows // 2,) * 2, (columns // 2,) * 2, (0, 0)), mode)
        parts += [
            wide[:, r : r + x.shape[1], c : c + x.shape[2]] for r in range(rows) for c in range(columns)
        ]
    return np.concatenate(parts, axis=-1)


def squashed(x):
    fraction, exponent = np.frexp(1 + np.abs(x.astype(np.float32)))
    size = np.minimum(np.floor(16 * (exponent - 2 + 2 * fraction.astype(float)) + 0.5), 255)
    return np.concatenate([size * (x > 0), size * (x < 0)], axis=-1)


@settings(max_examples=40)
@given(sides, sides, windows, st.integers(1, 90), st.booleans())
def test_an_integer_layer_has_the_bits_of_its_definition(height, width, shapes, outputs, extreme):
    random, shapes = (
        np.random.default_rng(outputs),
        [(rows, columns, 4 * words) for rows, columns, words in shapes],
    )
    sources = [
        random.integers(255 * extreme, 256, (2, height, width, shape[2]), np.uint8) for shape in shapes
    ]
    inputs = gathered(sources, shapes).astype(np.int64)
    kernel = random.integers(-64, 65, (inputs.shape[-1], outputs), np.int8)
    if extreme:  # The largest sums of pairs, which must not saturate.
        kernel[:] = np.where(np.arange(outputs) % 2, 64, -64)
    scale, bias = np.float32([[0.003], [100]]) * random.random((2, outputs), np.float32)
    layer, expected = (
        layers.IntegerLayer(shapes, kernel, scale, bias),
        (inputs @ kernel).astype("f") * scale + bias,
    )
    np.testing.assert_array_equal(layer.values(sources)[..., :outputs], expected, strict=True)
    skip = random.integers(0, 256, (2, height, width, layer.outputs), np.uint8)
    clipped = np.clip(expected + skip[..., :outputs], 0, 255).astype(np.uint8)
    np.testing.assert_array_equal(layer.activations(sources, skip)[..., :outputs], clipped, strict=True)


@settings(max_examples=25)
@given(sides, sides, windows, st.integers(1, 40))
def test_an_exact_layer_rounds_each_step_in_order(height, width, shapes, outputs):
    random = np.random.default_rng(outputs)
    sources = [random.standard_normal((1, height, width, shape[2]), np.float32) ** 9 for shape in shapes]
    inputs = gathered(sources, shapes)
    kernel, expected = random.standard_normal((inputs.shape[-1], outputs), np.float32), np.float32(0)
    for column, row in zip(np.moveaxis(inputs, -1, 0), kernel, strict=True):
        expected = expected + column[..., None] * row
    values, seen = layers.ExactLayer(shapes, kernel)(sources)
    np.testing.assert_array_equal(values[..., :outputs], expected, strict=True)
    np.testing.assert_array_equal(seen, squashed(values))


@settings(max_examples=40)
@given(sides, windows, st.integers(1, 40), st.sampled_from("fd"), st.booleans(), st.booleans())
def test_a_float_layer_equals_plain_sums(width, shapes, outputs, dtype, edges, skip):
    random = np.random.default_rng(outputs)
    x, kernel = (
        random.standard_normal(s).astype(dtype) for s in ((2, 3, width, shapes[0][2]), (*shapes[0], outputs))
    )
    expected = gathered([x], shapes[:1], "edge" if edges else "constant") @ kernel.reshape(-1, outputs)
    plus = random.standard_normal(expected.shape).astype(dtype) if skip else None
    result = layers.float_layer(x, kernel, None, edges, plus, skip)
    expected = np.maximum(expected + plus, 0) if skip else expected
    np.testing.assert_allclose(result, expected, 0, 1e4 * np.finfo(dtype).eps, strict=True)


def test_layers_refuse_what_would_be_read_out_of_bounds():
    with pytest.raises(ValueError, match="cannot take an input"):
        layers.float_layer(np.ones((1, 2, 2, 5)), np.ones((3, 4)), None, False, None, False)
    with pytest.raises(ValueError, match="cannot take the windows"):
        layers.ExactLayer([(3, 3, 2)], np.ones((17, 4)))
    with pytest.raises(ValueError, match="-64 to 64"):
        layers.IntegerLayer([(1, 1, 4)], np.full((4, 16), -128, np.int8), 1, 0)
    with pytest.raises(ValueError, match="a kernel cannot take"):
        passes.Mask(np.ones((1, 2, 2, 1))).take(np.ones((1, 2, 4, 1))[:, :, :2])


@given(sides, sides, st.integers(1, 7))
def test_a_pass_is_predicted_squashed_and_corrected_as_defined(height, width, bands):
    random = np.random.default_rng(bands)
    mask = passes.Mask(random.random((1, height, width, bands)) < 0.6)
    outputs, filters = 8 * random.standard_normal((2, 1, height, width, 32), np.float32)
    scales = np.exp(np.arange(-48, 161) / 8).astype(np.float32)
    means, bins = mask.predict(outputs[..., : 4 * bands], filters[..., : 2 * bands], scales)
    own, linear = (
        [x[..., k * bands :][..., :bands][mask.picked] for k in range(4)] for x in (outputs, filters)
    )
    np.testing.assert_array_equal(bins, np.floor(8 * own[0] + 0.5).clip(-48, 160))
    expected = (
        own[1] / 4 * (1 + scales[bins + 48])
        + linear[0] * (0.25 + own[2] / 4)
        + linear[1] * (0.25 + own[3] / 4)
    )
    np.testing.assert_array_equal(means, expected)
    np.testing.assert_array_equal(mask.take(mask.spread(means, np.float64)), means)

    parts = outputs[..., :bands] ** 5, filters[..., 3:5]
    joined = np.pad(np.concatenate(parts, axis=-1), [(0, 0)] * 3 + [(0, bands % 2)])
    np.testing.assert_array_equal(passes.squash(parts), squashed(joined))

    before, truth = random.standard_normal((2, 1, height, width, bands))
    after, gain = before.copy(), mask.correct(outputs[..., :bands], before, truth)
    mask.correct(outputs[..., :bands], after)
    np.testing.assert_array_equal(after, before + mask.picked * (outputs[..., :bands] / 4).clip(-4, 4))
    assert gain == pytest.approx(np.sum((before - truth) ** 2) - np.sum((after - truth) ** 2), abs=1e-8)


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**32 - 1), st.integers(0, 2**64 - 200))
def test_a_run_of_random_words_is_philox(seed, stream, start):
    positions = np.uint64(start // 4) + np.arange(11, dtype=np.uint64)
    expected = randomness.words_at(seed, stream, positions).reshape(-1)[start % 4 :][:37]
    np.testing.assert_array_equal(randomness.random_words(seed, stream, 37, start), expected)


@pytest.mark.parametrize("width", [1, 7, 300])
def test_the_beam_finds_the_same_path_everywhere_even_among_ties_and_overflows(width):
    random = np.random.default_rng(0)
    starts = np.concatenate([[0], np.cumsum(random.integers(0, 90, 70) * (random.random(70) < 0.8))])
    quadratic, linear = random.random(starts[-1]) / 5, random.standard_normal(starts[-1]) / 2
    linear[[900, 1500, 2000]] = 1e38, np.inf, np.nan
    with mock.patch.object(library, "chosen", lambda: "plain"):
        expected = search_chain(quadratic, linear, starts, width)
    np.testing.assert_array_equal(search_chain(quadratic, linear, starts, width), expected)


def test_kernels_that_this_processor_lacks_are_refused(monkeypatch):
    monkeypatch.setenv(library.CHOICE_VARIABLE, "sse1")
    with pytest.raises(InputError, match="this processor runs"):
        CHOOSE()


CHOOSE = library.chosen.__wrapped__


@settings(max_examples=15)
@given(windows, st.integers(0, 99))
def test_linked_blocks_are_a_picture_that_is_zero_elsewhere(shapes, seed):
    random = np.random.default_rng(seed)
    coded = random.random((3, 4)) < 0.7
    coded[1, 1], numbers = True, np.full((5, 6), -1, np.int32)
    numbers[1:-1, 1:-1][coded] = np.arange(coded.sum())
    links = np.stack([numbers[row : row + 3, column : column + 3] for row, column in np.argwhere(coded)])
    mask = np.kron(coded, np.ones((8, 8), np.float32))[None, ..., None]
    sources = [mask * random.standard_normal((1, 24, 32, shape[2]), np.float32) for shape in shapes]
    layer = layers.ExactLayer(shapes, random.standard_normal((sum(map(np.prod, shapes)), 20)))

    def blocks(x):
        return x.reshape(3, 8, 4, 8, -1).swapaxes(1, 2)[coded]

    np.testing.assert_array_equal(layer(list(map(blocks, sources)), links)[0], blocks(layer(sources)[0]))
    if max(max(shape[:2]) for shape in shapes) > 1:
        with pytest.raises(ValueError, match="cannot take the blocks"):
            layer(list(map(blocks, sources)), links + 1)


@pytest.mark.parametrize("bands", [1, 3, 5])
def test_the_encoder_s_aims_are_those_of_their_definitions(bands):
    random = np.random.default_rng(bands)
    mask, truth = (
        passes.Mask(random.random((2, 5, 7, bands)) < 0.6),
        5 * random.standard_normal((2, 5, 7, bands)),
    )
    means, bins = random.standard_normal(mask.count), random.integers(-48, 161, mask.count, np.int16)
    scales = np.exp(np.arange(-48, 161) / 8)
    targets, seen = mask.residuals(truth, means, bins, scales, True)
    residuals, spread = truth[mask.picked] - means, mask.spread(scales[bins + 48], np.float32)
    np.testing.assert_array_equal(targets, residuals)
    dense = mask.spread(residuals, np.float32)
    np.testing.assert_array_equal(seen, passes.squash([dense, dense / (0.5 + 0.5 * spread)]))

    outputs = 6 * random.standard_normal((2, 5, 7, 2 * bands), np.float32)
    offsets, weights = mask.aims(outputs, (2.0, 1.5))
    first, second = (half[mask.picked] / 4 for half in np.split(outputs, 2, -1))
    library.call("heed_aims", mask.count, bins, 20, 3, offsets, targets, weights)
    heeded = (bins >= 20) | (np.abs(residuals) > 3)
    np.testing.assert_array_equal(targets, residuals + heeded * first.clip(-2, 2))
    np.testing.assert_allclose(weights, np.exp(heeded * second.clip(-1.5, 1.5)), rtol=1e-4)
