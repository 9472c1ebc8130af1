"""The command line."""

import json
import subprocess
import sys

import numpy as np
import pytest
from support.systems import load, photo, psnr, run_command, save

import rec_dist
from rec_dist.cli.main import main
from rec_dist.pipelines import progress

HEAVY = {"jax", "ray", "scipy", "zarr", "av", "matplotlib", "tensorstore"}
QUICK = ["--effort", "fast", "--workers", "0"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "photos/a.png", photo(64, 128))
    save(tmp_path / "photos/b.jpg", photo(number=1))
    (tmp_path / "photos/.DS_Store").write_text("x")
    return tmp_path


def imports_of(*arguments):
    """The packages that the command loads in a fresh process."""
    program = [sys.executable, "-X", "importtime", "-m", "rec_dist", *arguments]
    done = subprocess.run(program, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-1000:]
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}


def test_help_loads_nothing_slow():
    assert not imports_of("--help") & {*HEAVY, "numpy"}


def test_one_photo_needs_no_ray_and_its_decoding_no_jax(folder):
    assert "ray" not in imports_of("encode", "photos/b.jpg", "-o", "b.rec", "--effort", "fast")
    assert not imports_of("decode", "b.rec", "-o", "b.png") & HEAVY
    np.testing.assert_array_equal(load(folder / "b.png"), rec_dist.decode("b.rec"))


def test_a_store_decodes_in_a_fresh_process_from_itself_alone(folder, capsys):
    assert main(["encode", "photos", "-o", "s.zarr", "--psnr", "33", "--tile", "64", "--json", *QUICK]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["done"], report["failed"], report["passed_over"]) == (2, 0, 1)
    (folder / "photos").rename("moved")
    (folder / "s.zarr").rename("elsewhere.zarr")
    assert run_command("decode", "elsewhere.zarr", "-o", "out").returncode == 0
    for item, name in zip(report["items"], ("a.png", "b.png"), strict=True):
        measured = psnr(load(folder / "moved" / item["name"]), load(folder / "out" / name))
        assert measured == pytest.approx(item["psnr"], abs=1e-9)


def test_info_verify_and_parts_of_an_item(folder, capsys):
    assert main(["encode", "photos", "-o", "s.zarr", "--tile", "64", *QUICK]) == 0
    assert "skipped 1 hidden or other file" in capsys.readouterr().out
    assert main(["info", "s.zarr", "--json"]) == 0
    item = json.loads(capsys.readouterr().out)["items"][0]
    assert (item["name"], item["shape"], item["tiles"]) == ("a.png", [64, 128, 3], 2)
    assert sum(sum(level.values()) for level in item["bits"]) + item["container_bits"] == 8 * item["bytes"]
    assert main(["info", "s.zarr"]) == main(["verify", "s.zarr"]) == 0
    assert "whole (2 items, 3 tiles)" in capsys.readouterr().out

    assert main(["decode", "s.zarr", "--item", "a.png", "--region", "10:20,60:", "-o", "part.png"]) == 0
    np.testing.assert_array_equal(load(folder / "part.png"), rec_dist.open("s.zarr")["a.png"][10:20, 60:])
    assert main(["decode", "s.zarr", "--preview", "2", "-o", "small"]) == 0
    assert load(folder / "small/a.png").shape == (16, 32, 3)

    (folder / "s.zarr/items/a.png/codes/c.1.0.0.0").unlink()
    assert main(["verify", "s.zarr"]) == 1
    assert "item a.png, tile 1: is missing" in capsys.readouterr().err


def test_output_is_replaced_only_when_asked(folder):
    for arguments in (["encode", "photos/b.jpg", "-o", "b.rec", *QUICK], ["decode", "b.rec", "-o", "b.png"]):
        (output := folder / arguments[3]).write_text("precious")
        assert main(arguments) == 1
        assert output.read_text() == "precious"
        assert main([*arguments, "--overwrite"]) == 0
    assert main(["decode", "b.rec", "-o", "photos", "--overwrite"]) == 0
    assert {path.name for path in (folder / "photos").iterdir()} == {".DS_Store", "a.png", "b.jpg", "b.png"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("encode gone.png -o a.rec", "gone.png: No such file"),
        ("encode gone.png -o a.zarr", "gone.png: No such file"),
        ("encode photos -o a.rec", "holds one item"),
        ("encode photos/a.png -o a.png", "must end in .zarr"),
        ("encode photos/a.png -o photos --overwrite", "photos: holds files but is not a rec-dist store"),
        ("encode photos/.DS_Store -o a.rec", ".DS_Store: "),
        ("encode photos/a.png -o a.rec --frames 0:2", "a.png: is of kind image"),
        ("encode photos/a.png -o ftp://host/a.zarr", "a URL must start with"),
        ("decode photos/a.png -o a.png", "a.png: is not a .rec file"),
        ("decode gone.zarr -o out", "gone.zarr: No such file"),
        ("info photos", "photos: is not a rec-dist store"),
        ("verify photos/a.png", "a.png: is not a .rec file"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(arguments, cause, folder, capsys):
    before = sorted(folder.rglob("*"))
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("rec-dist: ") and cause in line
    assert sorted(folder.rglob("*")) == before


def test_a_traceback_needs_debug_and_a_name_cannot_drive_the_terminal(capsys):
    assert main(["info", "\x1b[2J\n.rec"]) == 1
    assert capsys.readouterr().err.endswith("\\x1b[2J\\n.rec: No such file or store\n")
    for arguments in (["--debug", "info", "gone"], ["info", "gone", "--debug"]):
        assert main(arguments) == 1
        assert "Traceback" in capsys.readouterr().err


def test_a_bad_flag_gets_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["decode", "a.rec", "-o", "a.png", "--region", "1-2"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "not a range" in line


def test_the_time_left_ignores_what_was_already_stored(monkeypatch, capsys):
    clock = iter([0, 0.5, 40])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with progress.Progress(True, "encoding", 100) as shown:
        shown.advance(50, skipped=True)
        shown.advance(10)
    assert capsys.readouterr().err == "encoding: 60 of 100 items in 40 s, about 2.7 min left\n"
