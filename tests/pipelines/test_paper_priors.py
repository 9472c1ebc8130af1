"""Each shipped ``paper`` prior has one rate. A size takes the latest that suits it."""

import numpy as np
import pytest
from skimage import data

import rec_dist
from rec_dist.codec.paper.format.prior import from_prior
from rec_dist.storage.priors import shipped_priors

LATEST, FIRST = (prior.digest[:8] for prior in shipped_priors("image", "paper"))
QUICK = {"preset": "paper", "fit_steps": 20, "block_bits": 8}
FACE = data.astronaut()[100:132, 200:232]
pytestmark = pytest.mark.filterwarnings("ignore:.*the RMS error is")


def prior_of(item):
    return item["prior"][:8]


@pytest.mark.parametrize(("bpp", "digest"), [(None, LATEST), (1.7, LATEST), (1.85, FIRST)])
def test_a_size_that_only_the_first_prior_suits_is_still_met(tmp_path, bpp, digest):
    (path := tmp_path / "a.rec").write_bytes(rec_dist.encode(FACE, bpp=bpp, **QUICK))
    assert prior_of(rec_dist.info(path)["items"][0]) == digest
    assert bpp is None or 8 * path.stat().st_size <= bpp * 32 * 32


def test_they_all_have_the_same_tiles():
    """An item's tiles are laid out before its prior is chosen."""
    configs = [from_prior(prior).config for prior in shipped_priors("image", "paper")]
    assert len({(config.patch, config.tile_patches) for config in configs}) == 1


def test_a_size_that_no_prior_suits_is_refused():
    with pytest.raises(rec_dist.TargetError, match="one rate: this one needs 158 bytes"):
        rec_dist.encode(FACE, bpp=4, **QUICK)


def test_the_items_of_a_store_may_need_different_priors(tmp_path):
    items, store = {"one": FACE, "two": np.hstack([FACE, FACE[:, 4:]])}, tmp_path / "a.zarr"
    for _ in range(2):
        assert rec_dist.compress(items, store, bpp=1.85, tile=32, workers=0, **QUICK).ok
    described = {item["name"]: item for item in rec_dist.info(store)["items"]}
    assert {name: prior_of(item) for name, item in described.items()} == {"one": FIRST, "two": LATEST}
    for name, samples in items.items():
        error = np.mean((rec_dist.open(store)[name].read() - samples.astype(float)) ** 2)
        assert 10 * np.log10(255**2 / error) == pytest.approx(described[name]["psnr"], abs=0.01)
