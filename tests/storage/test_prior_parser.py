"""A prior file comes from outside, so its parser gets the same treatment as the containers'."""

import json
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.systems import TINY_PRIOR

from rec_dist import limits
from rec_dist.errors import CorruptError, InputError
from rec_dist.storage.priors import prior_from_bytes, prior_to_bytes, read_prior

DATA = prior_to_bytes(TINY_PRIOR)


def is_refused_or_unchanged(data):
    try:
        return prior_from_bytes(data).digest == TINY_PRIOR.digest
    except CorruptError as error:
        return "\n" not in str(error)


def test_no_truncation_or_flipped_bit_gives_another_prior():
    number = int.from_bytes(DATA)
    assert all(
        is_refused_or_unchanged((number ^ 1 << bit).to_bytes(len(DATA))) for bit in range(8 * len(DATA))
    )
    for size in range(len(DATA)):
        with pytest.raises(CorruptError):
            prior_from_bytes(DATA[:size])


@given(st.lists(st.tuples(st.integers(0, len(DATA)), st.integers(0, 8), st.binary(max_size=8)), max_size=3))
@settings(max_examples=300)
def test_no_splice_gives_another_prior(edits):
    data = bytearray(DATA)
    for place, length, replacement in edits:
        data[place : place + length] = replacement
    assert is_refused_or_unchanged(bytes(data))


@given(
    st.sampled_from(["F32", "BF16", "F8_E4M3", "BOOL", "C64", "U8", "O", ""]),
    st.lists(st.sampled_from([0, 1, 3, 6, 12, -1, 2**40, 2**64]), max_size=3),
    st.sampled_from([[0, 12], [0, 0], [12, 0], [0, 2**40]]),
)
@settings(max_examples=300)
def test_an_index_that_lies_is_refused(dtype, shape, offsets):
    size = int.from_bytes(DATA[:8], "little")
    index = json.loads(DATA[8 : 8 + size]) | {
        "weights": {"dtype": dtype, "shape": shape, "data_offsets": offsets}
    }
    text = json.dumps(index).encode()
    assert is_refused_or_unchanged(len(text).to_bytes(8, "little") + text + DATA[8 + size :])


def test_a_pickle_and_a_huge_file_are_refused(tmp_path):
    with pytest.raises(CorruptError):
        prior_from_bytes(pickle.dumps(TINY_PRIOR))
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(limits.MAX_PRIOR_BYTES + 1)
    with pytest.raises(InputError, match="over the limit"):
        read_prior(tmp_path / "huge")
