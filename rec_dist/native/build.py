"""Builds the kernels into one shared library for each kind of processor, with the compiler in ``ziglang``.

Installing runs this. After changing a kernel, run ``python rec_dist/native/build.py``; ``--machine aarch64``
builds for Linux on another processor. It imports nothing of the package, which may not be installed yet.
"""

import argparse
import hashlib
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).parent
_AVX512 = "x86_64_v4+avx512vnni-prefer_256_bit"
_PROCESSORS = {
    "x86_64": {"avx2": "x86_64_v3", "vnni": _AVX512, "bf16": f"{_AVX512}+avx512bf16"},
    "aarch64": {"neon": "baseline+dotprod"},
}
_FLAGS = (
    "-std=c++20 -O3 -s -shared -fPIC -fvisibility=hidden -fno-exceptions -fno-rtti -fno-threadsafe-statics"
)
_EXACT = "-ffp-contract=off -fno-math-errno -fno-strict-aliasing -fwrapv"
_TRAINING_ONLY = "gradients.cpp"


def this_machine() -> str:
    name = platform.machine().lower()
    return {"amd64": "x86_64", "arm64": "aarch64"}.get(name, name)


def library_path(name: str, machine: str) -> Path:
    # The dash keeps Python from taking the file for a module.
    return FOLDER / "built" / f"{machine}-{name}.{'dll' if sys.platform == 'win32' else 'so'}"


def _compile(name: str, processor: str, machine: str, cache: str) -> None:
    files = sorted((FOLDER / "kernels").iterdir())
    sources = [
        file for file in files if file.suffix == ".cpp" and (file.name == _TRAINING_ONLY) == (name == "bf16")
    ]
    system = {"darwin": "macos", "win32": "windows-gnu"}.get(sys.platform, "linux-gnu.2.17")
    if system.startswith("linux") and platform.libc_ver()[0] != "glibc":
        system = "linux-musl"
    flags = ["-target", f"{machine}-{system}", f"-mcpu={processor}", *_FLAGS.split(), *_EXACT.split()]
    inputs = [file.read_bytes() for file in files if file in sources or file.suffix == ".h"]
    path, digest = library_path(name, machine), hashlib.sha256(repr((flags, inputs)).encode()).hexdigest()
    stamp = path.with_suffix(".sources")
    if path.exists() and stamp.exists() and stamp.read_text() == digest:
        return
    path.parent.mkdir(exist_ok=True)
    # A process that has the old library open must not see it change.
    partial = path.with_name(f"{os.getpid()}-{path.name}")
    caches = {"ZIG_GLOBAL_CACHE_DIR": cache, "ZIG_LOCAL_CACHE_DIR": cache}
    command = [sys.executable, "-m", "ziglang", "cc", *flags, *map(str, sources), "-o", str(partial)]
    subprocess.run(command, check=True, env=caches | dict(os.environ))
    partial.replace(path)
    stamp.write_text(digest)


def build(machine: str | None = None) -> list[Path]:
    """The libraries for ``machine``. Those whose sources have not changed are left alone."""
    machine = machine or this_machine()
    processors = {"plain": "baseline", **_PROCESSORS.get(machine, {})}
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        list(pool.map(lambda name: _compile(name, processors[name], machine, cache), processors))
    return [library_path(name, machine) for name in processors]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--machine", choices=sorted(_PROCESSORS))
    build(parser.parse_args().machine)
