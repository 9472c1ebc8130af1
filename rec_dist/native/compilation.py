"""Keeps compiled functions between runs, so that a second run does not compile again."""

import hashlib
import os
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

_LOADING = threading.Lock()
_ENGINES: list[object] = []
"""They own the memory of the functions that ``native_function`` has returned."""


def cache_home() -> Path:
    """The user's own cache folder. Whoever can write compiled code there can run it: never share it."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def _own_folder(name: str) -> Path:
    folder = cache_home() / "rec-dist" / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def native_function(assembly: str, name: str) -> int:
    """The address of a function of LLVM assembly, compiled for this processor."""
    from llvmlite import binding as llvm

    with _LOADING:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        processor, features = llvm.get_host_cpu_name(), ""
        with suppress(RuntimeError):  # Some systems do not tell.
            features = llvm.get_host_cpu_features().flatten()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(processor, features, jit=True)
        key = repr((assembly, machine.triple, processor, features, llvm.llvm_version_info))
        file, stored = hashlib.sha256(key.encode()).hexdigest(), b""
        with suppress(OSError):
            stored = (_own_folder("native") / file).read_bytes()
        digest, code = stored[:32], stored[32:]
        if hashlib.sha256(code).digest() != digest:
            module = llvm.parse_assembly(assembly)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            code = machine.emit_object(module)
            with suppress(OSError):
                with tempfile.NamedTemporaryFile(dir=_own_folder("native"), delete=False) as partial:
                    partial.write(hashlib.sha256(code).digest() + code)
                os.replace(partial.name, _own_folder("native") / file)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _ENGINES.append(engine)
        return engine.get_function_address(name)


def enable_compilation_cache() -> None:
    """Turn on JAX's persistent cache, unless the program already has one or the folder is unwritable.

    This does not import JAX: if it is not loaded yet, it finds the settings in the environment later.
    """
    jax = sys.modules.get("jax")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (jax and jax.config.jax_compilation_cache_dir):
        return
    try:
        folder = _own_folder("jax")
    except OSError:
        return
    if not os.access(folder, os.W_OK):
        return
    # JAX skips compiles under a second by default, and a codec has many of those.
    settings = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0}
    for name, value in settings.items():
        os.environ[name.upper()] = str(value)
        if jax:
            jax.config.update(name, value)
