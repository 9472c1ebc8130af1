"""A process that clears up after a private cluster, even if the program that started it is killed.

Most of Ray dies with that program, but one agent waits a minute for its connections to close.
"""

import shutil
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress

import psutil


def start_janitor(home: str, processes: Iterable[psutil.Process]) -> subprocess.Popen[bytes]:
    """It acts once it gets a line, or its input ends. Its own session keeps Ctrl-C away from it."""
    arguments = [sys.executable, __file__, home, *(str(process.pid) for process in processes)]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(
        arguments, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    )


def _watch(home: str, *ids: str) -> None:
    processes = []
    for process_id in ids:
        with suppress(psutil.Error):  # Looked up now: psutil then knows if the id passes to another process.
            processes.append(psutil.Process(int(process_id)))
    sys.stdin.readline()
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    shutil.rmtree(home, ignore_errors=True)


if __name__ == "__main__":
    _watch(*sys.argv[1:])
