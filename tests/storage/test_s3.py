"""Stores and inputs in a bucket, on an S3 server that the test runs on loopback."""

import numpy as np
import pytest
import zarr
from support.buckets import serving
from support.systems import QUICK, assert_whole, load, photo, save

import rec_dist
from rec_dist.cli.main import main
from rec_dist.storage import delivery, locations
from rec_dist.storage.locations import Location


@pytest.fixture(scope="module", autouse=True)
def server():
    with serving() as server:
        yield server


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


def test_a_bucket_s_root_as_input_and_as_output(server, tmp_path):
    for name in ("photos", "store", "decoded"):
        server.make_bucket(name)
    original = photo(32, 32)
    Location.parse("s3://photos/a/b.png").write(save(tmp_path / "b.png", original).read_bytes())
    assert rec_dist.compress("s3://photos", "s3://store", **QUICK).ok
    assert_whole("s3://store/", {"a/b.png": original}, at_least=20)
    (item,) = rec_dist.decompress("s3://store", "s3://decoded").items
    assert item.path == "s3://decoded/a/b.png" and Location.parse("s3://decoded").files() == ["a/b.png"]
    # Beside another input it is named like a folder, and a store inside it is no input.
    report = rec_dist.compress(["s3://photos/", tmp_path / "b.png"], "s3://photos/s.zarr", **QUICK)
    assert [item.name for item in report.items] == ["photos/a/b.png", "b.png"]
    with pytest.raises(rec_dist.InputError, match=r"^s3://photos: holds files but is not a rec-dist store"):
        rec_dist.compress(original, "s3://photos", overwrite=True, **QUICK)


def test_a_folder_that_was_made_in_the_console_is_empty():
    Location("made/", Location.parse("s3://data").bucket).write(b"")
    assert rec_dist.compress(photo(16, 16), "s3://data/made", **QUICK).ok


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 300])
def test_parts_of_an_object(size):
    file, content = Location.parse("s3://data/parts"), np.random.default_rng(0).bytes(size)
    file.write(content)
    assert (file.size(), file.read_start(16)) == (size, content[:16])
    assert not size or file.read_range(size // 2, size) == content[size // 2 :]


def test_an_object_that_is_replaced_during_its_download_is_refused(monkeypatch):
    monkeypatch.setattr(locations, "_PIECE_BYTES", 4)
    file = Location.parse("s3://data/changing")
    file.write(b"old old old")

    class Copy:
        def write(self, piece):
            file.write(b"new new new")

    with pytest.raises(rec_dist.StoreError, match="was replaced"):
        file.download(Copy())


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("decoding") / "s.zarr"
    assert rec_dist.compress({"x/a.jpg": photo(32, 64), "b": photo(32, 32)}, path, tile=32, **QUICK).ok
    return path


def fetched(url, folder):
    (folder / "copy").mkdir(exist_ok=True)
    file = folder / "copy" / url.rpartition("/")[2]
    file.write_bytes(Location.parse(url).read())
    return file


def test_a_store_is_decoded_to_a_bucket(store, tmp_path, capsys):
    arguments, items = ["decode", str(store), "-o", "s3://data/v1.0", "--workers", "0"], rec_dist.open(store)
    assert main(arguments) == 0
    assert "x/a.jpg: s3://data/v1.0/x/a.png\n" in capsys.readouterr().out
    assert Location.parse("s3://data/v1.0").files() == ["b.png", "x/a.png"]
    np.testing.assert_array_equal(load(fetched("s3://data/v1.0/x/a.png", tmp_path)), items["x/a.jpg"])

    Location.parse("s3://data/v1.0/b.png").write(b"mine")
    assert main(arguments) == 1
    assert "s3://data/v1.0/b.png: already exists" in capsys.readouterr().err
    assert Location.parse("s3://data/v1.0/b.png").read() == b"mine"
    assert main([*arguments, "--overwrite"]) == 0
    np.testing.assert_array_equal(load(fetched("s3://data/v1.0/b.png", tmp_path)), items["b"])


def test_an_item_is_decoded_to_a_zarr_array_in_a_bucket(store, server, tmp_path):
    target, items = "s3://data/array.zarr", rec_dist.open(store)
    rec_dist.decompress(store, target, item="x/a.jpg")
    with pytest.raises(rec_dist.InputError, match="already exists"):
        rec_dist.decompress(store, target, item="b")
    server.requests.clear()
    rec_dist.decompress(store, target, item="b", overwrite=True)
    # No reader may find the document without its chunks, which it would take for the fill value.
    changes = [request for request in server.requests if request[0] in ("PUT", "DELETE")]
    assert (changes[0], changes[-1]) == tuple(
        (verb, "/data/array.zarr/zarr.json") for verb in ("DELETE", "PUT")
    )
    rec_dist.decompress(store, tmp_path / "here.zarr", item="b")
    here, there = Location.parse(tmp_path / "here.zarr"), Location.parse(target)
    assert {name: (there / name).read() for name in there.files()} == {
        name: (here / name).read() for name in here.files()
    }
    np.testing.assert_array_equal(zarr.open_array(here.path)[...], items["b"])


def test_what_cannot_be_sent_names_the_object(store, monkeypatch):
    with pytest.raises(rec_dist.InputError, match=r"^s3://data/b\.wav: "):
        rec_dist.decompress(store, "s3://data/b.wav", item="b")
    monkeypatch.setattr(delivery, "MAX_OBJECT_BYTES", 100)
    with pytest.raises(rec_dist.InputError, match=r"^s3://data/b\.npy: would be over"):
        rec_dist.decompress(store, "s3://data/b.npy", item="b")
    assert not Location.parse("s3://data").files("b.")


@pytest.mark.parametrize("in_bucket", [False, True])
def test_a_repeated_delivery_accepts_only_its_own_bytes(in_bucket, tmp_path):
    target = Location.parse("s3://data/again.bin" if in_bucket else tmp_path / "again.bin")
    assert [delivery.deliver_again(target, lambda path: path.write_bytes(b"ours")) for _ in "12"] == [4, 4]
    with pytest.raises(rec_dist.InputError, match="already exists"):
        delivery.deliver_again(target, lambda path: path.write_bytes(b"else"))
    assert target.read() == b"ours"


def test_an_item_is_read_with_three_requests(server):
    rec_dist.compress({"a": photo(32, 32)}, "s3://data/few.zarr", **QUICK)
    items = rec_dist.open("s3://data/few.zarr")
    items["a"].read()  # And with it the prior.
    server.requests.clear()
    items["a"].read()
    assert len(server.requests) == 3
