"""Prior files: safetensors, with the prior's JSON header and its digest as metadata. Never pickle."""

import json
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import safetensors.numpy

from rec_dist.errors import CorruptError, InputError
from rec_dist.limits import MAX_PRIOR_BYTES
from rec_dist.prior import Prior

_FORMAT_VERSION = 1
_KEY = "rec-dist"
_SHIPPED = Path(__file__).parent.parent / "priors"


def prior_to_bytes(prior: Prior) -> bytes:
    # One key only: safetensors writes several in no fixed order.
    record = {"version": _FORMAT_VERSION, "digest": prior.digest, "header": prior.header}
    arrays = {name: np.asarray(array, order="C") for name, array in prior.arrays.items()}
    return safetensors.numpy.save(arrays, {_KEY: json.dumps(record, sort_keys=True)})


def prior_from_bytes(data: bytes, name: object = "the prior") -> Prior:
    try:
        arrays = safetensors.numpy.load(data)
        index = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        record = json.loads(index["__metadata__"][_KEY])
        version, digest, prior = record["version"], record["digest"], Prior(record["header"], arrays)
        named = isinstance(prior.header["preset"], str) and isinstance(prior.header["kind"], str)
    except (
        safetensors.SafetensorError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise CorruptError(f"{name}: is not a rec-dist prior, or is damaged") from error
    if version != _FORMAT_VERSION:
        raise CorruptError(f"{name}: is a prior of format version {version!r}; upgrade rec-dist to read it")
    if not named or digest != prior.digest:
        raise CorruptError(f"{name}: the prior is damaged: its content does not match its digest")
    return prior


def read_prior(path: str | os.PathLike[str]) -> Prior:
    try:
        if os.path.getsize(path) > MAX_PRIOR_BYTES:
            raise InputError(f"{path}: is over the limit of {MAX_PRIOR_BYTES:,} bytes for a prior")
        return prior_from_bytes(Path(path).read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path}: the prior cannot be read: {error.strerror}") from error


def write_prior(path: str | os.PathLike[str], prior: Prior) -> None:
    """Replace ``path`` in one step, so that an interrupted write loses nothing."""
    partial = Path(f"{os.fspath(path)}.{os.getpid()}.part")
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(prior_to_bytes(prior))
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
    finally:
        if partial.exists():
            partial.unlink()


_read_shipped = cache(read_prior)


def _generation(path: Path, name: str) -> int:
    """``NAME.safetensors`` is the first, and ``NAME-2.safetensors`` the next. 0 for any other file."""
    found = re.fullmatch(rf"{re.escape(name)}(?:-(\d+))?\.safetensors", path.name)
    return int(found[1] or 1) if found else 0


def shipped_priors(kind: str, preset: str) -> Iterator[Prior]:
    """Those in the package, the latest first."""
    generations = {_generation(path, f"{preset}-{kind}"): path for path in _SHIPPED.iterdir()}
    if not any(generations):
        raise InputError(
            f"no {preset} prior is shipped for {kind}: make one with `rec-dist train`, and pass --prior"
        )
    return (_read_shipped(generations[number]) for number in sorted(generations, reverse=True) if number)


def shipped_prior(kind: str, preset: str = "pyramid") -> Prior:
    """The one that encodes ``kind`` unless the user names another."""
    return next(shipped_priors(kind, preset))


@cache
def _shipped_digests() -> dict[str, Path]:
    digests = {}
    for path in _SHIPPED.glob("*.safetensors"):
        with safetensors.safe_open(path, "numpy") as file:
            digests[json.loads(file.metadata()[_KEY])["digest"]] = path
    return digests


def find_shipped(digest_prefix: str) -> Prior | None:
    """The prior in the package whose digest starts so. Superseded priors stay there."""
    paths = (path for digest, path in _shipped_digests().items() if digest.startswith(digest_prefix))
    return next(map(_read_shipped, paths), None)
