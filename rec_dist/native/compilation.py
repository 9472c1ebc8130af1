"""Keeps JAX's compiled functions between runs, so that a second run does not compile again."""

import os
import sys
from pathlib import Path


def cache_home() -> Path:
    """The user's own cache folder. Whoever can write compiled code there can run it: never share it."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def _own_folder(name: str) -> Path:
    folder = cache_home() / "rec-dist" / name
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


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
