"""A store that version 0.1.0 left unfinished, when its job was killed, can be finished."""

import numpy as np
import pytest
from golden.inputs import STOPPED_OPTIONS, stopped_inputs
from golden.observe import assert_same, observe_store, read_cases, unzip_store
from PIL import Image

import rec_dist

BEFORE = read_cases("stores")["store-stopped"]["expected"]


@pytest.fixture
def store(tmp_path):
    return unzip_store("store-stopped", tmp_path)


def test_it_is_known_to_be_unfinished(store):
    assert not rec_dist.verify(store)
    assert not rec_dist.info(store)["finished"]
    with pytest.raises(rec_dist.CorruptError, match="unfinished"):
        rec_dist.open(store)["half"]


def test_it_resumes_with_the_prior_that_it_began_with(store, tmp_path):
    inputs = stopped_inputs(tmp_path)
    shards = {path: path.read_bytes() for path in store.glob("items/*/codes/c.*")}
    report = rec_dist.compress(inputs, store, **STOPPED_OPTIONS)
    assert report.failures == []
    assert {item.name: item.tiles_coded for item in report.items} == {
        "file": 0,
        "array": 0,
        "half": 4,
        "new": 1,
    }
    assert len(shards) == 5 and shards == {path: path.read_bytes() for path in shards}

    assert rec_dist.verify(store).problems == []
    after = observe_store(store)
    assert_same(after["items"], BEFORE["items"])
    assert {item["prior"] for item in after["items"].values()} == {BEFORE["items"]["file"]["prior"]}
    for name, item in rec_dist.open(store).items():
        original = np.asarray(Image.open(inputs[name])) if name == "file" else inputs[name]
        psnr = 10 * np.log10(255**2 / np.mean((item.read() - original.astype(float)) ** 2))
        assert psnr >= STOPPED_OPTIONS["psnr"]
        assert psnr == pytest.approx(item.psnr)


def test_other_settings_are_still_told_from_its_own(store, tmp_path):
    with pytest.raises(rec_dist.InputError, match="other settings"):
        rec_dist.compress(stopped_inputs(tmp_path), store, **{**STOPPED_OPTIONS, "psnr": 33})


def test_items_with_keys_of_every_form_are_found_again(tmp_path):
    store = unzip_store("store-names", tmp_path)
    assert rec_dist.verify(store).problems == []
    names = read_cases("stores")["store-names"]["expected"]["names"]
    assert len(names) == 9 and all(name in rec_dist.open(store) for name in names)
