"""What an earlier version wrote still has the same codes, and decodes to the same samples."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.systems import made_up_store, made_up_tile

import rec_dist
from rec_dist.media.base import Metadata
from rec_dist.storage.locations import Location
from rec_dist.storage.priors import read_prior
from rec_dist.storage.rec import RecFile
from rec_dist.storage.store import ZarrStore

FOLDER = Path(__file__).parent
CODES = json.loads((FOLDER / "codes.json").read_text())


def golden(name):
    return RecFile.open(Location.parse(FOLDER / f"{name}.rec"))


@pytest.mark.parametrize("name", CODES)
def test_a_file_has_its_codes_and_its_samples(name):
    file = golden(name)
    tiles = [file.read_code(index).sections for index in range(file.header.tile_count)]
    assert [{"{},{}".format(*key): code.hex() for key, code in tile.items()} for tile in tiles] == CODES[name]
    with np.load(FOLDER / "samples.npz") as samples:
        expected = samples[name]
    # Integers are exact. A float may be rounded the other way by another processor.
    tolerance = 1e-6 * file.header.signal.peak * (expected.dtype.kind == "f")
    np.testing.assert_allclose(rec_dist.decode(FOLDER / f"{name}.rec"), expected, 0, tolerance, strict=True)


def test_every_shipped_prior_has_a_golden_file():
    names = [*CODES, *(f"generation2/{path.stem}" for path in FOLDER.glob("generation2/*.rec"))]
    used = {golden(name).header.prior_digest for name in names}
    for path in (Path(rec_dist.__file__).parent / "priors").glob("*.safetensors"):
        assert read_prior(path).digest[:8] in used, f"{path.name} has none; see second_generation.py"


def test_a_store_is_read_and_its_items_are_written_as_before(tmp_path):
    old, metadata = FOLDER / "store.zarr", Metadata({"rate": 1}, {"icc": b"abc"})
    assert rec_dist.verify(old)
    item = ZarrStore(Location.parse(old)).item("x")
    assert (item.read_code(1), item.header.metadata) == (made_up_tile(1).code, metadata)
    made_up_store(tmp_path, metadata=metadata)
    for document in ("items/x/zarr.json", "items/x/codes/zarr.json"):  # The root has a newer version.
        assert (tmp_path / document).read_text() == (old / document).read_text()
