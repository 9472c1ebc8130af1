"""Lets a forked process decode although its parent had started threads, which a fork does not copy.

After such a fork TensorStore aborts the process, and JAX and thread pools hang. A PyTorch ``DataLoader``
forks by default on Linux, so its workers hand the decoding to a fresh interpreter each.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any

from rec_dist.errors import RecDistError

_had_threads = _is_unsafe = False


def _before_fork() -> None:
    global _had_threads
    ours = any(thread.name.startswith("rec-dist") for thread in threading.enumerate())
    _had_threads = ours or "tensorstore" in sys.modules or "jax" in sys.modules


def _in_child() -> None:
    global _is_unsafe
    _is_unsafe = _is_unsafe or _had_threads


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def is_unsafe_fork() -> bool:
    return _is_unsafe


class Deputy:
    """Calls ``function`` in a new interpreter, which ends when this object or its process does."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._lock = threading.Lock()
        self._pipe, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )
        self._pipe.send(function)

    def __call__(self, argument: Any) -> Any:
        with self._lock:
            try:
                self._pipe.send(argument)
                result, error = self._pipe.recv()
            except (EOFError, OSError):
                self.close()
                status = self._process.returncode
                raise RecDistError(f"{argument}: its decoding process ended with status {status}") from None
            except BaseException:  # The answer is still on its way, and would be taken for the next one's.
                self.close()
                raise
        if error:
            raise error
        return result

    def close(self) -> None:
        self._pipe.close()
        self._process.kill()
        self._process.wait()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    try:
        function = pipe.recv()
        while True:
            argument = pipe.recv()
            try:
                answer: tuple[Any, Exception | None] = function(argument), None
            except Exception as error:
                answer = None, error
            pipe.send(answer)
    except (EOFError, ConnectionError):
        return


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
