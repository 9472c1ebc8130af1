from contextlib import suppress

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from rec_dist.codec.common.bits import BitReader, BitWriter
from rec_dist.codec.common.multiples import read_multiples, write_multiples
from rec_dist.errors import CorruptError


def bits_of(values):
    writer = BitWriter()
    write_multiples(writer, values)
    bits = writer.bits
    writer.write(0b101, 3)
    reader = BitReader(writer.to_bytes())
    np.testing.assert_array_equal(read_multiples(reader, values.shape), values)
    assert reader.read(3) == 0b101
    return bits


def entropy_bits(values):
    counts = np.unique(values, return_counts=True)[1]
    return -np.sum(counts * np.log2(counts / values.size))


@given(
    arrays(
        np.int64,
        array_shapes(max_dims=4, max_side=9),
        elements=st.integers(-2, 2) | st.integers(1 - 2**61, 2**61 - 1),
    )
)
def test_any_integers_come_back(values):
    bits_of(values)


def test_independent_values_cost_their_entropy_however_rare_or_large():
    noise = np.random.default_rng(0).standard_normal((3, 200, 200))
    for deviation in (0.15, 0.25, 0.6, 4):
        values = np.rint(deviation * noise).astype(np.int64)
        assert bits_of(values) < 1.02 * entropy_bits(values) + 150


def test_quiet_regions_and_like_signs_cost_less_than_that():
    noise = np.random.default_rng(0).standard_normal((200, 201))
    patchy, smooth = noise * (np.arange(201) // 50 % 2), noise[:, 1:] + noise[:, :-1]
    for values, share in ((patchy, 0.85), (smooth, 0.97)):
        values = np.rint(values).astype(np.int64)
        assert bits_of(values) < share * entropy_bits(values)


@given(st.binary(max_size=40))
def test_any_bytes_give_the_shape_or_an_error(data):
    with suppress(CorruptError):
        assert read_multiples(BitReader(b"\xc4" + data), (5, 7)).shape == (5, 7)
