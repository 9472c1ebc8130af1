"""The Zarr container, on codes that are made up."""

import json
import os
import shutil
import time
import warnings
from contextlib import nullcontext, suppress

import numpy as np
import pytest
import tensorstore
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from support.systems import TINY_PRIOR, made_up_store, made_up_tile

import rec_dist
from rec_dist.errors import CorruptError, StoreError
from rec_dist.media.base import Metadata
from rec_dist.records import EncodedTile, TileCode
from rec_dist.storage import lease, nodes
from rec_dist.storage.locations import Location
from rec_dist.storage.nodes import read_node, write_node
from rec_dist.storage.priors import prior_from_bytes
from rec_dist.storage.shards import Shards
from rec_dist.storage.store import ZarrStore, is_store, item_key


@pytest.fixture
def path(tmp_path):
    made_up_store(tmp_path / "s.zarr", metadata=Metadata({"rate": 1}, {"icc": b"abc"}))
    return tmp_path / "s.zarr"


def reopen(path):
    return ZarrStore(Location.parse(path))


def test_an_item_comes_back(path):
    item = reopen(path).item("x")
    assert [item.read_code(index) for index in (0, 1)] == [made_up_tile(index).code for index in (0, 1)]
    assert item.header.metadata == Metadata({"rate": 1}, {"icc": b"abc"})
    assert item.embedded_prior().digest == TINY_PRIOR.digest
    assert rec_dist.verify(path) == rec_dist.Verdict(items=1, tiles=2, problems=[])


def test_large_metadata_has_an_array_of_its_own(tmp_path):
    metadata = Metadata({}, {"audio": np.random.default_rng(0).bytes(2 << 20)})
    assert made_up_store(tmp_path, metadata=metadata).item("x").header.metadata == metadata


def test_a_section_may_span_chunks(tmp_path):
    shards = Shards(Location.parse(tmp_path), 1, 9 << 20, bytes(8), "x")
    code = TileCode({(0, 5): bytes(5 << 20) + b"end", (4, 0): b"a"})
    shards.write(0, EncodedTile(code, 1.0, 1.0, 1))
    assert shards.read(0)[0] == code


def test_stock_zarr_and_tensorstore_open_it(path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        nodes = dict(zarr.open_group(path, mode="r").members(max_depth=None))
    codes = nodes["items/x/codes"]
    assert codes.metadata.dimension_names == ("tile", "level", "part", "byte")
    assert bytes(codes[1, 0, 5, :20]) == made_up_tile(1).code.sections[0, 5]
    prior = nodes[f"priors/{TINY_PRIOR.digest[:16]}"][:].tobytes()
    assert prior_from_bytes(prior).digest == TINY_PRIOR.digest
    spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(path / "items/x/codes")}}
    np.testing.assert_array_equal(tensorstore.open(spec).result().read().result(), codes[:])


def test_truncations_and_flipped_bits_in_every_file_are_found(tmp_path):
    made_up_store(tmp_path, tiles=1)
    files = [file for file in sorted(tmp_path.rglob("*")) if file.is_file()]
    assert len(files) == 8
    for file in files:
        data = file.read_bytes()
        # A bit of every third byte, to keep the time down; which bit goes round.
        flips = [
            data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in range(0, len(data), 3)
        ]
        for damaged in (*flips, *(data[:size] for size in (0, 1, len(data) // 2, len(data) - 1))):
            file.write_bytes(damaged)
            verdict = rec_dist.verify(tmp_path)
            assert not verdict, (file, damaged)
            assert all(str(tmp_path) in problem and "\n" not in problem for problem in verdict.problems)
        file.unlink()
        assert not rec_dist.verify(tmp_path), file
        file.write_bytes(data)
    assert rec_dist.verify(tmp_path)


def test_a_lost_item_and_a_misplaced_shard_are_found(path):
    shutil.copy(path / "items/x/codes/c.0.0.0.0", path / "items/x/codes/c.1.0.0.0")
    assert "item x, tile 1: belongs to another" in rec_dist.verify(path).problems[0]
    shutil.rmtree(path / "items/x")
    assert "has 0 items, but its job left 1" in rec_dist.verify(path).problems[0]


def test_coarse_levels_are_read_without_the_fine_ones(path):
    shard = path / "items/x/codes/c.0.0.0.0"
    fine = made_up_tile(0).code.sections[0, 5]
    assert fine in shard.read_bytes()
    shard.write_bytes(shard.read_bytes().replace(fine, fine[::-1]))
    item = reopen(path).item("x")
    assert set(item.read_code(0, finest_level=1).sections) == {(2, 3), (4, 0)}
    with pytest.raises(CorruptError, match="item x, tile 0: is damaged"):
        item.read_code(0)


@given(st.lists(st.text("aA._/%~2E\\ é\udcff", min_size=1) | st.text(min_size=1, max_size=300), unique=True))
def test_names_become_distinct_safe_keys(names):
    names = list({os.fsencode(name): name for name in [*names, ".", "..", "zarr.json", "a.__lock"]}.values())
    keys = [item_key(name) for name in names]
    assert len(set(keys)) == len(names)
    for name, key in zip(names, keys, strict=True):
        assert len(key) <= 200 and key.isascii() and key != "zarr.json"
        assert not key.startswith(".") and "/" not in key and "\\" not in key and "__" not in key
        assert "~" in key or os.fsencode(ZarrStore(Location("/")).name_of(key)) == os.fsencode(name)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 2**70) | st.floats() | st.text("0a/.", max_size=17),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def to_mutate(tmp_path_factory):
    return made_up_store(tmp_path_factory.mktemp("mutated")).location


@given(st.sampled_from(["", "items/x", "items/x/codes", f"priors/{TINY_PRIOR.digest[:16]}"]), st.data())
@settings(max_examples=300)
def test_mutated_metadata_under_a_correct_checksum_raises_only_our_error(to_mutate, where, data):
    node = to_mutate / where if where else to_mutate
    original = (node / "zarr.json").read()
    document, record = read_node(node)
    victim = data.draw(st.sampled_from([record, record, document]))
    victim[data.draw(st.sampled_from(sorted(victim)))] = data.draw(JSON)
    try:
        write_node(node, document, record)
        rec_dist.verify(to_mutate.path)
        with suppress(CorruptError):
            rec_dist.info(to_mutate.path)
    finally:
        (node / "zarr.json").write(original)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"shape": [2**30, 2**30, 3]}, "over the limit"),
        ({"shape": [2**16, 2**16, 3], "tile": [1, 1, 3]}, "over the limit"),
        ({"capacity": 2**40}, "is damaged"),
        ({"prior": "../../../etc/hos"}, "is damaged"),
    ],
)
def test_a_claim_over_a_limit_is_refused(path, change, cause):
    node = Location.parse(path / "items/x/codes")
    document, record = read_node(node)
    write_node(node, document, record | change)
    with pytest.raises(CorruptError, match=cause):
        rec_dist.open(path)["x"]


def test_a_lease_keeps_a_second_job_out_until_it_ends(tmp_path):
    location = Location.parse(tmp_path)
    with lease.Lease(location), pytest.raises(StoreError, match=f"being written by process {os.getpid()}"):
        lease.Lease(location).__enter__()
    with lease.Lease(location):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("age", "refused"), [(5.0, True), (lease.LEASE_SECONDS + 5, False)])
def test_a_lease_from_another_machine_runs_out(tmp_path, age, refused):
    holder = {"machine": ["elsewhere", ""], "pid": 1, "started": 1.0, "renewed": time.time() - age}
    (tmp_path / lease.LEASE_FILE).write_text(json.dumps(holder))
    expectation = pytest.raises(StoreError, match="another machine") if refused else nullcontext()
    with expectation, lease.Lease(Location.parse(tmp_path)) as held:
        held.witness.check()


def test_a_job_notices_that_its_lease_was_taken(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.06)
    location = Location.parse(tmp_path)
    with lease.Lease(location) as held, pytest.raises(StoreError, match="taken it over"):
        (location / lease.LEASE_FILE).write(b"{}")
        for _ in range(3000):
            time.sleep(0.01)
            held.check()
    assert (tmp_path / lease.LEASE_FILE).read_text() == "{}"


def consolidate(path):
    with warnings.catch_warnings(action="ignore"):  # That it is outside the specification.
        zarr.consolidate_metadata(path)


@pytest.mark.parametrize("padding", [0, nodes.MAX_DOCUMENT_BYTES // 8], ids=["small", "over-the-limit"])
def test_a_consolidated_store_is_read_and_resumed(padding, tmp_path):
    """A few items with long metadata make as large a root as some hundred without."""
    path, blobs = tmp_path / "s.zarr", {"icc": np.random.default_rng(0).bytes(padding)}
    store = made_up_store(path, metadata=Metadata({}, blobs))
    for copy in range(7):
        shutil.copytree(path / "items/x", path / f"items/x{copy}")
    consolidate(path)
    consolidate(path / "items")
    assert ((path / "zarr.json").stat().st_size > nodes.MAX_DOCUMENT_BYTES) == bool(padding)
    for copy in range(7):  # The consolidated list is stale now.
        shutil.rmtree(path / f"items/x{copy}")
    assert list(rec_dist.open(path)) == ["x"] and rec_dist.verify(path).problems == []
    store.witness.check()
    with store.job({"quality": 50.0}, overwrite=False):
        store.start({"quality": 50.0}, overwrite=False)
    assert reopen(path).item("x").read_code(1) == made_up_tile(1).code
    assert b"consolidated" not in (path / "zarr.json").read_bytes()


def test_a_consolidated_group_that_holds_a_store_is_not_taken_for_one(path):
    zarr.create_group(path.parent)
    consolidate(path.parent)
    assert b"rec_dist" in (path.parent / "zarr.json").read_bytes()
    assert not is_store(Location.parse(path.parent)) and is_store(Location.parse(path))
