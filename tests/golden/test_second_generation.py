"""Integer networks decode the same samples on every set of kernels. It runs under qemu too."""

from unittest import mock

import pytest
from golden.observe import assert_same
from golden.second_generation import observe, read_expected

from rec_dist.native import library

EXPECTED = read_expected("samples")


@pytest.mark.parametrize("kernels", library.available())
@pytest.mark.parametrize("name", EXPECTED)
def test_a_file(name, kernels):
    with mock.patch.object(library, "chosen", lambda: kernels):
        assert_same(observe(name), EXPECTED[name], name)
