"""Everything that version 0.1.0 stored decodes as it did. ``writers/`` says what each case reaches.

This needs no Ray, and no fixture of the project's: ``pytest --noconftest`` runs it on a bare machine. Only
the cases named ``paper`` need JAX, ``store`` TensorStore, and ``video`` and ``sample_code`` constriction.
"""

import pytest
from golden.observe import assert_same, observe_code, observe_file, observe_store, read_cases, unzip_store

FILES, STORES, CODES = map(read_cases, ("files", "stores", "codes"))


@pytest.mark.parametrize("name", FILES)
def test_a_file(name):
    assert_same(observe_file(name, **FILES[name]["arguments"]), FILES[name]["expected"], name)


@pytest.mark.parametrize("name", STORES)
def test_a_store(name, tmp_path):
    assert_same(observe_store(unzip_store(name, tmp_path)), STORES[name]["expected"], name)


@pytest.mark.parametrize("name", CODES)
def test_a_sample_code(name):
    assert_same(observe_code(**CODES[name]["arguments"]), CODES[name]["expected"], name)
