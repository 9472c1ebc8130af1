"""The common randomness is part of every stored format."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from rec_dist.errors import InputError
from rec_dist.sampling import randomness
from rec_dist.sampling.lanes import fine_uniforms

ONES = 0xFFFFFFFF


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # The known answers that Random123 publishes for Philox4x32-10.
        ((0, 0), (0, 0, 0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((ONES, ONES), (ONES,) * 4, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0xA4093822, 0x299F31D0),
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_the_published_answers(key, counter, expected):
    words = randomness.words_at(key[0] | key[1] << 32, counter[2], counter[0] | counter[1] << 32, counter[3])
    assert tuple(words) == expected


def test_derived_values_never_change():
    assert randomness.permutation(1, 2, 5).tolist() == [3, 2, 1, 4, 0]
    assert randomness.signs(1, 2, 5).tolist() == [-1, -1, -1, -1, 1]
    assert randomness.normals(1, 2, 4) == pytest.approx([-0.42886274, -0.14084636, 1.62367223, 0.40852761])


@pytest.mark.parametrize(
    "draw", [randomness.random_words, randomness.signs, randomness.uniforms, randomness.normals]
)
@pytest.mark.parametrize("start", [0, 2**32 - 50, 2**34 - 50, 2**60])
def test_any_part_of_a_stream_can_be_read_alone(draw, start):
    whole = draw(5, 6, 100, start)
    assert np.array_equal(whole[37:98], draw(5, 6, 61, start + 37))
    for other in (draw(5, 6, 100, start + 2**34), draw(5, 7, 100, start), draw(5 + 2**32, 6, 100, start)):
        assert not np.array_equal(whole, other)


def test_draws_have_their_distributions():
    assert stats.kstest(randomness.uniforms(0, 0, 50_000), "uniform").pvalue > 1e-3
    assert stats.kstest(randomness.normals(0, 1, 50_000), "norm").pvalue > 1e-3
    assert abs(randomness.signs(0, 2, 40_000).mean()) < 0.02
    assert np.array_equal(np.sort(randomness.permutation(0, 3, 1000)), np.arange(1000))


def test_fine_uniforms_stay_inside_the_unit_interval():
    ends = np.array([0, ONES], np.uint32)
    assert fine_uniforms(ends, ends).tolist() == [2.0**-53, 1 - 2.0**-53]


@pytest.mark.parametrize(("seed", "stream"), [(-1, 0), (2**64, 0), (0.5, 0), (0, 2**32)])
def test_a_seed_or_stream_out_of_range_is_refused(seed, stream):
    with pytest.raises(InputError):
        randomness.random_words(seed, stream, 1)


def test_decoding_imports_only_what_it_needs():
    program = """
import sys
from rec_dist.sampling import block_samples
block_samples([3], 4, 8, 0, 0)
assert not {"scipy", "jax", "ray"} & set(sys.modules)
from rec_dist.sampling import Gaussian, encode_sample
encode_sample(Gaussian(1, 0.25), Gaussian(0, 1))
assert not {"jax", "ray"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
