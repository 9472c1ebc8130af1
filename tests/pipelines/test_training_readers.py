"""A store by index, in a data loader's processes, and as a Ray Dataset."""

import multiprocessing
import os
import shutil
import warnings

import numpy as np
import pytest
from support.systems import QUICK, photo

import rec_dist

ODD_NAME = os.fsdecode(b"dog/caf\xe9")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("training") / "s.zarr"
    items = {"cat/b": photo(32, 64), "cat/a": photo(32, 32, 1), ODD_NAME: photo(16, 32, 2)}
    others = {"grey": photo(32, 32)[..., 0], "heights": photo(16, 16).astype(np.float32) / 7}
    assert rec_dist.compress(items | others, path, tile=32, **QUICK).ok
    return path


@pytest.fixture(scope="module")
def expected(path):
    return {name: item.read() for name, item in rec_dist.open(path).items()}


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


def test_by_index(path, expected):
    items = rec_dist.open(path).by_index()
    assert list(items.names) == sorted(expected) and len(items) == 5
    for name, samples in zip(items.names, items, strict=True):
        assert_same(samples, expected[name])
    assert_same(items[np.int64(-1)], expected["heights"])
    assert items[0].flags.writeable  # PyTorch warns of any other.


def test_a_choice_with_a_transform_and_labels(path):
    store = rec_dist.open(path)
    items = store.by_index([ODD_NAME, "cat/b"], transform=np.shape, label=os.path.dirname, preview=1)
    assert list(items) == [((8, 16, 3), "dog"), ((16, 32, 3), "cat")]
    with pytest.raises(rec_dist.InputError, match="list of the items' names"):
        store.by_index("cat/b")


def test_a_store_that_lacks_items_is_not_read_in_silence(path, tmp_path, caplog):
    shutil.rmtree(shutil.copytree(path, tmp_path / "s.zarr") / "items/grey")
    assert len(rec_dist.open(tmp_path / "s.zarr").by_index()) == 4
    assert "has 4 whole items, but its job left 5" in caplog.text


def in_a_fork(function):
    """As a ``DataLoader`` starts its workers on Linux: daemonic, and with nothing pickled."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def run():
        try:
            theirs.send(function())
        except Exception as error:
            theirs.send(error)

    process = context.Process(target=run, daemon=True)
    with warnings.catch_warnings(action="ignore"):  # Of JAX, about this very fork.
        process.start()
    theirs.close()
    try:
        assert ours.poll(300)
        return ours.recv()
    finally:
        process.kill()
        process.join()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_loader_reads_although_its_parent_has(path, expected):
    store = rec_dist.open(path)
    items = store.by_index(["gone", "cat/b"], transform=lambda samples: samples[::-1])
    assert_same(items[1], expected["cat/b"][::-1])

    def read():
        with pytest.raises(rec_dist.InputError, match="has no item gone"):
            items[0]
        return items[1]

    assert_same(in_a_fork(read), expected["cat/b"][::-1])
    assert "use Store.by_index" in str(in_a_fork(lambda: store["cat/b"].read()))


def test_a_spawned_loader(path, expected):
    items = rec_dist.open(path).by_index(label=str.upper)
    items[0]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        samples, label = pool.apply(items.__getitem__, [1])
    assert_same(samples, expected["cat/b"])
    assert label == "CAT/B"


def test_a_ray_dataset_decodes_on_the_cluster(path, expected, ray_cluster, monkeypatch):
    from rec_dist.pipelines import ray_dataset

    pytest.importorskip("ray.data")
    monkeypatch.setattr(
        ray_dataset, "_TASKS_PER_CORE", 0
    )  # All in one block, which must not make them alike.
    store = rec_dist.open(path)
    monkeypatch.delattr(rec_dist.Item, "read")
    rows = store.to_ray_dataset(sorted(expected)[:4]).take_all()
    assert [row["name"] for row in rows] == ["cat/a", "cat/b", "dog/caf\\udce9", "grey"]
    for row, samples in zip(rows, expected.values(), strict=False):
        assert_same(row["image"], samples)
    (batch,) = store.to_ray_dataset(["cat/a"] * 3, column="x", preview=1).iter_batches(batch_size=3)
    assert (batch["x"].shape, batch["x"].dtype) == ((3, 16, 16, 3), np.uint8)
    with pytest.raises(Exception, match="item heights: is of type float32, but"):
        store.to_ray_dataset().take_all()
