"""Jobs inside a program that already runs Ray."""

import numpy as np
import pytest
from support.systems import assert_whole, load, photo, save

import rec_dist
from rec_dist.jobs import origins

OPTIONS = {"effort": "fast", "tile": 64, "psnr": 32, "gpus_per_worker": 0}
pytestmark = pytest.mark.usefixtures("ray_cluster")


def test_there_and_back_on_workers_equals_the_same_in_process(tmp_path, monkeypatch):
    import ray

    originals = {"a.png": photo(128, 128), "b.png": photo(number=1), "array": photo(64, 128, number=2)}
    inputs = [save(tmp_path / name, originals[name]) for name in ("a.png", "b.png")]
    inputs.append(("array", originals["array"]))
    rec_dist.compress(inputs, tmp_path / "here.zarr", workers=0, **OPTIONS)

    monkeypatch.delattr(origins.FileOrigin, "open")  # The driver must leave files to the workers.
    report = rec_dist.compress(inputs, tmp_path / "s.zarr", workers=2, **OPTIONS)
    assert report.tiles_by_node == {ray.get_runtime_context().get_node_id(): 7}
    assert_whole(tmp_path / "s.zarr", originals, at_least=32)

    expected = rec_dist.open(tmp_path / "here.zarr")
    report = rec_dist.decompress(tmp_path / "s.zarr", tmp_path / "out", workers=1, gpus_per_worker=0)
    for item in report.items:
        np.testing.assert_array_equal(load(item.path), expected[item.name])
    rec_dist.decompress(tmp_path / "s.zarr", tmp_path / "a.npy", item="a.png", workers=2, gpus_per_worker=0)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), expected["a.png"])
    assert len(report.items) == 3 and ray.is_initialized()


def test_a_dataset_s_rows_go_straight_to_the_workers(tmp_path, monkeypatch):
    ray_data = pytest.importorskip("ray.data")
    originals = {"x.png": photo(), "y.png": photo(64, 128, number=1)}
    for name, pixels in originals.items():
        save(tmp_path / "in" / name, pixels)
    monkeypatch.delattr(origins.ArrayOrigin, "open")  # The driver must not look at them.
    dataset = ray_data.read_images(str(tmp_path / "in"), include_paths=True, override_num_blocks=1)
    assert rec_dist.compress(dataset, tmp_path / "s.zarr", workers=1, **OPTIONS).ok
    assert_whole(tmp_path / "s.zarr", originals, at_least=32)


def test_search_threads_on_actors_give_the_code_of_threads_in_process():
    options = {"effort": "fast", "search": "astar", "block_bits": 8, "search_threads": 2, "quality": 30}
    assert rec_dist.encode(photo(), workers=None, gpus_per_worker=0, **options) == rec_dist.encode(
        photo(), **options
    )
