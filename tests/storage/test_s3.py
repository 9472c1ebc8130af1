"""Stores and inputs in a bucket, on an S3 server that the test runs on loopback."""

import http.client

import numpy as np
import pytest
from support.systems import QUICK, assert_whole, load, photo, save

import rec_dist
from rec_dist.storage import locations
from rec_dist.storage.locations import Location


@pytest.fixture(scope="module", autouse=True)
def bucket():
    from moto.server import ThreadedMotoServer

    with pytest.MonkeyPatch.context() as patch:
        # Everything is given, so that nothing looks for credentials or a region anywhere.
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        patch.setenv("AWS_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("REC_DIST_AWS_CREDENTIALS", "environment")
        patch.setenv("no_proxy", "127.0.0.1")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        host, port = server.get_host_and_port()
        patch.setenv("AWS_ENDPOINT_URL_S3", f"http://{host}:{port}")
        connection = http.client.HTTPConnection(host, port)
        connection.request("PUT", "/data")
        assert connection.getresponse().status == 200
        connection.close()
        yield
        server.stop()


def test_from_a_bucket_to_a_bucket_and_back(tmp_path, monkeypatch):
    monkeypatch.setattr(locations, "_PIECE_BYTES", 10_000)  # So that a download takes several pieces.
    originals = {"a b/é.png": photo(64, 128), "c.png": photo(number=1)}
    for name, pixels in originals.items():
        Location.parse(f"s3://data/in/{name}").write(save(tmp_path / "file.png", pixels).read_bytes())
    Location.parse("s3://data/in/notes.txt").write(b"no picture")
    store, options = "s3://data/out/s.zarr", {"psnr": 32, "tile": 64, **QUICK}

    report = rec_dist.compress("s3://data/in", store, **options)
    assert (report.ok, report.passed_over) == (True, 1)
    assert_whole(store, originals, at_least=32)

    Location.parse(f"{store}/items/a%20b%2F%C3%A9.png/codes/c.1.0.0.0").write(None)
    assert "item a b/é.png, tile 1: is missing" in rec_dist.verify(store).problems[0]
    again = rec_dist.compress_iter("s3://data/in/**/*.png", store, **options)
    assert next(again).tiles_coded == 1
    with pytest.raises(rec_dist.StoreError, match="is being written"):
        rec_dist.compress("s3://data/in", store, **options)
    assert [item.tiles_coded for item in again] == [0]

    rec_dist.decompress(store, tmp_path / "out", workers=0)
    np.testing.assert_array_equal(load(tmp_path / "out/a b/é.png"), rec_dist.open(store)["a b/é.png"])
    rec_dist.compress("s3://data/in/c.png", store, overwrite=True, **options)
    assert_whole(store, {"c.png": originals["c.png"]})
    with pytest.raises(rec_dist.InputError, match="is not a rec-dist store"):
        rec_dist.compress(photo(), "s3://data/in", overwrite=True, **options)


def test_a_rec_file_in_a_bucket():
    rec_dist.compress(photo(), "s3://data/one.rec", **QUICK)
    expected = rec_dist.decode(rec_dist.encode(photo(), effort="fast"))
    np.testing.assert_array_equal(rec_dist.decode("s3://data/one.rec"), expected)


def test_what_is_not_there_is_named(tmp_path):
    (failure,) = rec_dist.compress("s3://data/gone.png", tmp_path / "s.zarr", **QUICK).failures
    assert "s3://data/gone.png" in str(failure.error)
    with pytest.raises(rec_dist.StoreError, match=r"^s3://no-bucket/s\.zarr[^\n]*$"):
        rec_dist.compress(photo(), "s3://no-bucket/s.zarr", **QUICK)
