"""A program or a script that was written for a release still runs. Additions are allowed."""

import ast
import inspect
from importlib import import_module

import pytest
from golden.inputs import pattern
from golden.interface import REQUIRED, commands, flags, members, parameters
from golden.observe import FOLDER, read_cases
from golden.second_generation import read_expected

import rec_dist
from rec_dist import sampling

RELEASES = {"0.1.0": read_cases("interface"), "0.2.0": read_expected("interface")}
ENTRIES = [(version, name) for version, entries in RELEASES.items() for name in entries]
COMMANDS = [(version, name) for version, name in ENTRIES if name.startswith("rec-dist")]
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def problems(released, present):
    """Why a call that fitted the ``released`` parameters might fail with these, or mean something else."""
    by_name = {name: (kind, default) for name, kind, default in present}
    passes_on = any(kind == "VAR_KEYWORD" for _, kind, _ in present)
    for place, (name, kind, default) in enumerate(released):
        if name not in by_name:
            if not (kind == "KEYWORD_ONLY" and passes_on):
                yield f"{name} is gone"
        elif by_name[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is no longer {kind}"
        elif kind in _POSITIONAL and [entry[0] for entry in present].index(name) != place:
            yield f"{name} has moved"
        elif default != REQUIRED and by_name[name][1] != default:
            yield f"{name} had the default {default}, and has {by_name[name][1]}"
    known = {name for name, _, _ in released}
    for name, kind, default in present:
        if name not in known and default == REQUIRED and not kind.startswith("VAR"):
            yield f"{name} is new and has no default"


@pytest.mark.parametrize(
    ("changed", "fits"),
    [
        (lambda a, b=1, d=3, *, e=4, c=2: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=5: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_additions_are_told_from_breaks(changed, fits):
    assert fits == (not list(problems(parameters(lambda a, b=1, *, c=2: 0), parameters(changed))))


@pytest.mark.parametrize(("version", "path"), [entry for entry in ENTRIES if entry not in COMMANDS])
def test_a_name(version, path):
    home, _, name = path.rpartition(".")
    released, value = RELEASES[version][path], getattr(import_module(home), name)
    assert name in import_module(home).__all__
    assert all(entry in value for entry in released.get("holds", ()))
    if "parameters" in released:
        assert list(problems(released["parameters"], parameters(value))) == []
    if "members" in released:
        assert set(released["bases"]) <= {base.__name__ for base in value.__mro__}
        assert set(released["members"]) <= set(members(value))
        for member, listed in released["members"].items():
            if listed is None:
                assert member.startswith("_") or not inspect.isfunction(getattr(value, member, None)), member
            else:
                assert list(problems(listed, parameters(getattr(value, member)))) == [], member


@pytest.mark.parametrize(("version", "command"), COMMANDS)
def test_a_command(version, command):
    released, present = RELEASES[version][command]["flags"], flags(commands()[command.partition(" ")[2]])
    assert set(released) <= set(present)
    assert [name for name, flag in present.items() if flag["required"] and name not in released] == []
    for name, then in released.items():
        now = present[name]
        assert now["required"] <= then["required"] and now["repeats"] >= then["repeats"], name
        assert now["values"] in {None: (None, "?", "+", "*"), "+": ("+", "*")}.get(
            then["values"], [then["values"]]
        ), name
        assert then["required"] or now["default"] == then["default"], name
        assert now["choices"] is None or set(then["choices"] or ["anything"]) <= set(now["choices"]), name


@pytest.mark.parametrize("version", RELEASES)
def test_every_keyword_is_taken(version, tmp_path):
    """With its released default. A signature cannot show whether ``**options`` still takes it."""

    def keywords(name):
        listed = RELEASES[version][name]["parameters"]
        return {key: ast.literal_eval(default) for key, _, default in listed if default != REQUIRED}

    pixels, here = pattern(4, 4, 0), {"workers": 0}
    assert rec_dist.decode(rec_dist.encode(pixels, **keywords("rec_dist.encode"))).shape == pixels.shape
    assert rec_dist.compress([pixels], tmp_path / "a.zarr", **keywords("rec_dist.compress") | here).ok
    job = rec_dist.compress_iter([pixels], tmp_path / "b.zarr", **keywords("rec_dist.compress_iter") | here)
    assert (next(job).error, job.passed_over) == (None, 0)
    job.close()
    assert rec_dist.decompress(tmp_path / "a.zarr", tmp_path / "a.png", **keywords("rec_dist.decompress")).ok
    target, proposal = sampling.Gaussian(0.5, 0.5), sampling.Gaussian(0, 1)
    for suffix, targets in (("sample", target), ("samples", [target])):
        encode, decode = (f"{verb}_{suffix}" for verb in ("encode", "decode"))
        code = getattr(sampling, encode)(targets, proposal, **keywords(f"rec_dist.sampling.{encode}"))
        assert (
            getattr(sampling, decode)(code.data, proposal, **keywords(f"rec_dist.sampling.{decode}"))
            == code.sample
        )


def test_what_no_signature_shows():
    item = rec_dist.open(FOLDER / "image-seed.rec")
    assert all(
        hasattr(item, name) for name in ("name", "kind", "shape", "dtype", "bytes", "psnr", "metadata")
    )
    assert isinstance(rec_dist.__version__, str)
    assert import_module("rec_dist.actors").SamplerPool(2).threads == 2
    described = rec_dist.info(FOLDER / "image-seed.rec")
    assert {"container", "stored_bytes", "items"} <= set(described)
    assert {"name", "tiles", "bpp", "kbps", "psnr", "container_bits"} <= set(described["items"][0])
