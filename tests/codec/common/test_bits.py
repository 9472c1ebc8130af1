"""Every code reads back what was written, and no bytes make a reader do anything but refuse."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rec_dist.codec.common.bits import BitReader, BitWriter, SectionReader, SectionWriter, rice_bits
from rec_dist.codec.pyramid.format import coarsest
from rec_dist.errors import CorruptError

numbers = st.lists(st.integers(0, 20) | st.integers(0, 2**60), max_size=30).map(
    lambda v: np.array(v, np.int64)
)


def test_the_codes_have_these_exact_bits():
    writer = BitWriter()
    writer.write(5, 3)
    writer.write_count(4)
    writer.write_signed(-2, 1)
    writer.write_rice(np.array([1, 5, 16]), 1)
    bits = "".join(map(str, np.unpackbits(np.frombuffer(writer.to_bytes(), np.uint8))))[: writer.bits]
    assert bits == "101" + "00101" + "0101" + ("1" + "001" + "00000001") + "1" + "110"


@given(numbers, st.integers(0, 12), st.integers(0, 2**64 - 1), st.integers(-(2**40), 2**40))
def test_numbers_come_back(values, order, count, signed):
    writer = BitWriter()
    writer.write_rice(values, order)
    assert writer.bits == rice_bits(values, order).sum()
    writer.write_count(count)
    writer.write_numbers(values, order)
    writer.write_signed(signed, order)
    writer.write_array(values, 61)
    reader = BitReader(writer.to_bytes())
    assert reader.read_rice(len(values), order).tolist() == values.tolist()
    assert reader.read_count() == count
    assert reader.read_numbers(len(values), order).tolist() == values.tolist()
    assert reader.read_signed(order) == signed
    assert reader.read_array(len(values), 61).tolist() == values.tolist()
    assert reader.remaining < 8


@given(st.dictionaries(st.integers(0, 9999), st.integers(-(2**40), 2**40).filter(bool), max_size=40))
def test_a_sparse_list_comes_back(entries):
    positions = np.array(sorted(entries), np.int64)
    writer = BitWriter()
    writer.write_sparse(positions, np.array([entries[p] for p in positions], np.int64), 10000)
    assert dict(zip(*BitReader(writer.to_bytes()).read_sparse(10000), strict=True)) == entries


@given(st.tuples(*[st.integers(1, 6)] * 3), st.sampled_from([0.5, 5, 1e7]), st.sampled_from([0, 1e4]))
def test_the_coarsest_band_comes_back_within_half_a_step(shape, spread, level):
    band = level + spread * np.random.default_rng(0).standard_normal(shape)
    writer = BitWriter()
    sent = coarsest.send(writer, band)
    assert np.abs(sent - band).max() <= 1.6001
    np.testing.assert_array_equal(coarsest.receive(BitReader(writer.to_bytes()), shape), sent)


@given(st.binary(max_size=40), st.integers(0, 2**50))
def test_any_bytes_are_read_or_refused(data, count):
    with suppress(CorruptError):
        positions, values = BitReader(data).read_sparse(1000)
        assert len(positions) == len(values) and np.all((positions >= 0) & (positions < 1000))
    with suppress(CorruptError):
        assert len(BitReader(data).read_numbers(count)) == count <= 8 * len(data)


def test_a_reader_with_another_plan_says_so():
    writer = SectionWriter()
    for level in (6, 1, 0):
        writer[level, "detail"].write(1, 3)
        writer.note_plan(level, np.array([1, 2, level]))
    assert writer.size == writer.code().size

    def read(finest_bins):
        reader = SectionReader(writer.code())
        for level, bins in ((6, [1, 2, 6]), (1, [1, 2, 1]), (0, finest_bins)):
            reader[level, "detail"].read(3)
            reader.note_plan(level, np.array(bins))
        reader.finish()

    read([1, 2, 0])
    with pytest.raises(CorruptError, match="plan of level 0"):
        read([1, 3, 0])
