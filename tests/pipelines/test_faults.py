"""Each fault ends in a store that verifies and decodes whole."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import psutil
import pytest
from support.systems import QUICK, assert_whole, command, photo, run_command, save, shard_states, wait_for

import rec_dist
from rec_dist.cli.main import main
from rec_dist.codec import registry

OPTIONS = {"psnr": 32, "tile": 64, **QUICK}
FLAGS = ["--psnr", "32", "--tile", "64", "--effort", "fast"]
LARGE, SMALL = photo(256, 384), {"a.png": photo(64, 128), "b.png": photo(number=1)}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "s.zarr"


@pytest.fixture
def inputs(tmp_path):
    for name, pixels in SMALL.items():
        save(tmp_path / "in" / name, pixels)
    return tmp_path / "in"


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def test_a_worker_killed_in_the_middle_of_a_tile(ray_cluster, tmp_path, store):
    killed = []

    def kill_a_busy_worker():
        wait_for(lambda: shard_states(store))
        while not killed and not (store / "items/large.png/zarr.json").exists():
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    if not killed and "ray::Worker.run" in process.cmdline()[:1]:
                        process.kill()
                        killed.append(process)

    killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
    killer.start()
    source = save(tmp_path / "large.png", LARGE)
    report = rec_dist.compress(source, store, **OPTIONS | {"workers": 1, "gpus_per_worker": 0})
    killer.join()
    assert killed and report.ok
    assert_whole(store, {"large.png": LARGE}, at_least=32)


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_driver_that_is_stopped_leaves_no_process_and_resumes(ending, tmp_path, store):
    source = save(tmp_path / "large.png", LARGE)
    with subprocess.Popen(
        command("encode", source, "-o", store, *FLAGS, "--workers", 1, "--quiet"),
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A runner may have it ignored.
    ) as driver:
        try:
            wait_for(lambda: len(shard_states(store)) >= 2 or driver.poll() is not None)
            started = psutil.Process(driver.pid).children(recursive=True)
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if ending == signal.SIGINT else os.kill)(driver.pid, ending)
            status = driver.wait(120)
        finally:
            driver.kill()
        wait_for(lambda: not any(map(is_running, started)), 30)
        if ending == signal.SIGINT:
            assert (status, driver.stderr.read()) == (130, "rec-dist: interrupted\n")
    assert len(started) > 2

    finished = shard_states(store)
    assert list(rec_dist.open(store)) == [] and not rec_dist.verify(store)
    with pytest.raises(rec_dist.CorruptError, match="is unfinished"):
        rec_dist.open(store)["large.png"]
    (item,) = rec_dist.compress(source, store, **OPTIONS).items
    assert 0 < item.tiles_coded == item.tiles - len(finished)
    assert finished.items() <= shard_states(store).items()
    assert 32 <= item.psnr <= 32.2
    assert_whole(store, {"large.png": LARGE}, at_least=32)


def test_a_disk_that_fills_up(inputs, store):
    rec_dist.compress(inputs / "b.png", store, **OPTIONS)
    # No file may grow past 400 bytes: the lease and the root fit, but an item does not.
    limited = "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (400, 400)); "
    program = [sys.executable, "-B", "-c", limited + "runpy.run_module('rec_dist', run_name='__main__')"]
    arguments = ["encode", str(inputs), "-o", str(store), *FLAGS, "--workers", "0"]
    done = subprocess.run([*program, *arguments], capture_output=True, text=True, timeout=600)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(f"rec-dist: {store}/items/a.png")
    assert done.stderr.endswith("cannot be written: File too large\n")
    assert list(rec_dist.open(store)) == ["b.png"]
    assert rec_dist.open(store)["b.png"].read().shape == (64, 64, 3)
    assert main(arguments) == 0
    assert_whole(store, SMALL)


def test_a_store_that_cannot_be_made(inputs):
    with pytest.raises(rec_dist.StoreError, match=r"a\.png/s\.zarr.*cannot be written"):
        rec_dist.compress(inputs, inputs / "a.png/s.zarr", **OPTIONS)


def test_one_unreadable_file_among_many(inputs, store):
    (inputs / "ab.png").write_bytes((inputs / "a.png").read_bytes()[:200])
    done = run_command("encode", inputs, "-o", store, *FLAGS, "--workers", 0)
    assert done.returncode == 1 and "1 failed" in done.stdout
    assert [line for line in done.stderr.splitlines() if line.startswith(f"rec-dist: {inputs}/ab.png: ")]
    assert_whole(store, SMALL)


def test_a_changed_source_is_refused_until_an_update_is_asked_for(inputs, store):
    rec_dist.compress(inputs, store, **OPTIONS)
    before = shard_states(store)
    os.utime(inputs / "b.png", (0, 0))  # Touched, but the same.
    save(inputs / "a.png", changed := photo(64, 128, number=5))
    report = rec_dist.compress(inputs, store, **OPTIONS)
    assert [item.name for item in report.failures] == ["a.png"]
    assert "--update" in str(report.failures[0].error)
    assert shard_states(store) == before
    assert_whole(store, SMALL)
    report = rec_dist.compress(inputs, store, update=True, **OPTIONS)
    assert [item.tiles_coded for item in report.items] == [2, 0]
    assert_whole(store, SMALL | {"a.png": changed})


def test_a_source_that_changes_during_the_job_is_not_stored(inputs, store, monkeypatch):
    encode_tile = registry.encode_tile

    def change_then_encode(*arguments):
        save(inputs / "a.png", photo(64, 128, number=5))
        return encode_tile(*arguments)

    monkeypatch.setattr(registry, "encode_tile", change_then_encode)
    (failure,) = rec_dist.compress(inputs, store, **OPTIONS).failures
    assert "a.png: changed while it was being coded" in str(failure.error)
    assert_whole(store, {"b.png": SMALL["b.png"]})


def test_changed_settings_are_refused_and_overwrite_deletes_only_what_is_ours(inputs, store):
    rec_dist.compress(inputs, store, **OPTIONS)
    with pytest.raises(rec_dist.InputError, match=r"psnr was 32\.0, is 35\.0"):
        rec_dist.compress(inputs, store, **OPTIONS | {"psnr": 35})
    assert not rec_dist.compress(inputs / "typo.png", store, overwrite=True, **OPTIONS).ok
    assert_whole(store, SMALL)
    (store / "notes.txt").write_text("mine")
    rec_dist.compress(inputs / "b.png", store, overwrite=True, **OPTIONS | {"psnr": 35})
    assert_whole(store, {"b.png": SMALL["b.png"]}, at_least=35)
    assert (store / "notes.txt").read_text() == "mine"


def test_somebody_else_s_zarr_group_is_never_overwritten(inputs, store):
    import zarr

    zarr.create_group(store).create_group("items")
    with pytest.raises(rec_dist.InputError, match="is not a rec-dist store"):
        rec_dist.compress(inputs, store, overwrite=True, **OPTIONS)
    assert list(zarr.open_group(store, mode="r")) == ["items"]


def test_a_second_job_on_a_store_is_refused(inputs, store):
    first = rec_dist.compress_iter(inputs, store, **OPTIONS)
    next(first)
    second = run_command("encode", inputs, "-o", store, *FLAGS, "--overwrite")
    assert second.returncode == 1 and f"is being written by process {os.getpid()}" in second.stderr
    assert not next(first).error and not list(first)
    assert_whole(store, SMALL)


@pytest.mark.parametrize("damage", [os.unlink, lambda path: path.write_bytes(path.read_bytes()[1:])])
def test_a_missing_or_corrupt_shard_is_named_and_mended(damage, inputs, store, tmp_path):
    rec_dist.compress(inputs, store, **OPTIONS)
    damage(store / "items/a.png/codes/c.1.0.0.0")
    (problem,) = rec_dist.verify(store).problems
    assert "item a.png, tile 1: " in problem
    with pytest.raises(rec_dist.CorruptError, match="tile 1"):
        rec_dist.open(store)["a.png"].read()
    report = rec_dist.decompress(store, tmp_path / "out", workers=0)
    assert [item.name for item in report.failures] == ["a.png"]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["b.png"]
    assert [item.tiles_coded for item in rec_dist.compress(inputs, store, **OPTIONS).items] == [1, 0]
    assert_whole(store, SMALL, at_least=32)


def test_a_damaged_prior_is_mended(inputs, store):
    rec_dist.compress(inputs, store, **OPTIONS)
    next(store.glob("priors/*/c.0")).write_bytes(b"rot")
    assert len(rec_dist.verify(store).problems) == 1
    assert rec_dist.compress(inputs, store, **OPTIONS).tiles_by_node == {}
    assert_whole(store, SMALL)
