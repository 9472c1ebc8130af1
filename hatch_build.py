"""Compiles the kernels when a wheel is built, or in place for an editable install."""

import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        libraries = runpy.run_path(str(Path(self.root, "rec_dist/native/build.py")))["build"]()
        if version != "editable":
            build_data["force_include"] |= {
                str(path): path.relative_to(self.root).as_posix() for path in libraries
            }
            # ctypes loads them, so one wheel serves every Python.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
