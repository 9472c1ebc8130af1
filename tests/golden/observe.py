"""What the public API says of a golden file, as JSON that is small enough to keep beside it."""

import hashlib
import json
import zipfile
from pathlib import Path

import numpy as np

import rec_dist

FOLDER = Path(__file__).parent / "version1"
PRIORS = Path(rec_dist.__file__).parent / "priors"
STAND_IN = ".shipped"
"""In a zipped store, in place of its copy of a shipped prior: the prior's SHA-256, then the chunk's end."""

_SUMS = 8
_INFO = ("kind", "shape", "dtype", "tile_shape", "prior", "bytes", "metadata")


def fingerprint(samples):
    """A digest of all that must be exact, and signed sums of the rest, which rounding hardly moves."""
    flat = samples.astype(samples.dtype.newbyteorder("<")).reshape(-1)
    rounded = np.isfinite(flat) & (flat.dtype.kind == "f")
    exact = flat.copy()
    exact[rounded] = 0
    values = np.where(np.isfinite(flat), flat, 0).astype(np.float64)
    largest = float(np.abs(values).max(initial=0))
    places = np.arange(flat.size, dtype=np.uint64)
    signs = 1 - 2.0 * (places * places * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(63))
    return {
        "type": f"{samples.dtype.str}{list(samples.shape)}",
        "digest": hashlib.sha256(exact.tobytes()).hexdigest()[:16],
        "largest": largest,
        "sums": [round(part.sum(), 10) for part in np.array_split(signs * values / (largest or 1), _SUMS)],
    }


def assert_same(found, expected, where=""):
    """Entries that only ``found`` has are allowed. A float may be rounded the other way on another CPU."""
    if isinstance(expected, dict) and "digest" in expected:
        assert found["type"] == expected["type"], where
        dtype = np.dtype(expected["type"].partition("[")[0])
        tolerance = 1e-9 if dtype.itemsize == 8 else 1e-6
        np.testing.assert_allclose(found["largest"], expected["largest"], tolerance, err_msg=where)
        np.testing.assert_allclose(found["sums"], expected["sums"], 0, tolerance, err_msg=where)
        # Wide integers show the last places of float64, in which the release too differs by processor.
        if dtype.kind == "f" or dtype.itemsize <= 2:
            assert found["digest"] == expected["digest"], where
    elif isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where} {key}"
            assert_same(found[key], value, f"{where} {key}")
    else:
        assert found == expected, f"{where}: {found} is not {expected}"


def _item(item, described, previews=()):
    return {
        **{key: described[key] for key in _INFO},
        "bits": [list(level.values()) for level in described["bits"]],
        "psnr": f"{item.psnr:.2f}",
        "fields": dict(item.metadata),
        "samples": fingerprint(item.read()),
        **{f"preview {level}": fingerprint(item.preview(level).read()) for level in previews},
    }


def observe_file(name, prior=None, previews=()):
    path = FOLDER / f"{name}.rec"
    item = rec_dist.open(path, prior and FOLDER / f"{prior}.safetensors")
    return _item(item, rec_dist.info(path)["items"][0], previews)


def zip_store(store, path):
    shipped = [file.read_bytes() for file in PRIORS.rglob("*.safetensors")]
    with zipfile.ZipFile(path, "w") as archive:
        for file in sorted(filter(Path.is_file, store.rglob("*"))):
            name, data = file.relative_to(store).as_posix(), file.read_bytes()
            if prior := next(filter(data.startswith, shipped), None):
                name, data = name + STAND_IN, hashlib.sha256(prior).digest() + data[len(prior) :]
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)


def unzip_store(name, folder, source=FOLDER):
    path = Path(folder) / f"{name}.zarr"
    with zipfile.ZipFile(source / f"{name}.zip") as archive:
        archive.extractall(path)
    for stand_in in list(path.rglob(f"*{STAND_IN}")):
        digest, end = stand_in.read_bytes()[:32], stand_in.read_bytes()[32:]
        shipped = (file.read_bytes() for file in PRIORS.rglob("*.safetensors"))
        found = [data for data in shipped if hashlib.sha256(data).digest() == digest]
        assert found, f"the prior {stand_in.parent.name} was released, so the package must keep it"
        stand_in.with_suffix("").write_bytes(found[0] + end)
        stand_in.unlink()
    return path


def observe_store(path):
    """Of its whole items."""
    store, seen = rec_dist.open(path), {}
    for name in store:
        previews = [1] * (store[name].kind == "image")
        seen[name] = _item(store[name], rec_dist.info(path, name)["items"][0], previews)
    return {"names": sorted(store), "settings": rec_dist.info(path)["settings"], "items": seen}


def distribution(described):
    """From ``[class name, *arguments]``."""
    from rec_dist import sampling

    kind, *arguments = described
    if kind == "Mixture":
        arguments[1] = [distribution(component) for component in arguments[1]]
    return getattr(sampling, kind)(*arguments)


def observe_code(data, proposal, many, options):
    from rec_dist import sampling

    decode = sampling.decode_samples if many else sampling.decode_sample
    return {
        "samples": fingerprint(np.asarray(decode(bytes.fromhex(data), distribution(proposal), **options)))
    }


def read_cases(group):
    """By name: the ``arguments`` of the group's function above, and what it is ``expected`` to give."""
    return json.loads((FOLDER / f"{group}.json").read_text())
