"""Keeps a second job out of a store: a file that its holder renews, and that runs out after a crash."""

import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from rec_dist.errors import StoreError
from rec_dist.storage.failures import impatiently
from rec_dist.storage.locations import Location
from rec_dist.storage.nodes import MAX_DOCUMENT_BYTES, canonical
from rec_dist.storage.packing import parse_object

LEASE_FILE = "lease.json"
LEASE_SECONDS = 120.0


@dataclass(frozen=True)
class Witness:
    """A file that the driver has just written. Whoever can read it shares the driver's folder."""

    file: Location
    token: str

    def check(self) -> None:
        if self.token.encode() not in (self.file.read_start(MAX_DOCUMENT_BYTES) or b""):
            raise StoreError(
                f"{self.file.parent}: is not shared with the node {socket.gethostname()}; "
                "use a path that every node mounts, or an s3:// URL"
            )


class Lease:
    """Held inside a ``with`` block."""

    def __init__(self, store: Location) -> None:
        self.witness = Witness(store / LEASE_FILE, secrets.token_hex(16))
        self._file = self.witness.file
        self._held: bytes | None = None
        self._lost = False
        self._stop = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> Self:
        self._held = self._file.read()
        if holder := _live_holder(parse_object(self._held or b"") or {}):
            raise StoreError(f"{self._file.parent}: is being written by {holder}")
        # Not every object store honours a conditional write, so the result is read back too.
        if not self._renew() or self._file.read() != self._held:
            raise StoreError(f"{self._file.parent}: is being written by another job")
        self._renewer.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        self._renewer.join()
        with suppress(StoreError), impatiently():  # It will run out by itself.
            self._file.swap(self._held, None)

    def check(self) -> None:
        if self._lost:
            raise StoreError(f"{self._file.parent}: another job has taken it over")

    def _renew(self) -> bool:
        pid = os.getpid()
        holder = {"machine": _machine(), "pid": pid, "started": _start_time(pid)}
        text = canonical({**holder, "token": self.witness.token, "renewed": time.time()})
        if not self._file.swap(self._held, text):
            return False
        self._held = text
        return True

    def _keep_renewing(self) -> None:
        while not self._lost and not self._stop.wait(LEASE_SECONDS / 6):
            # If the store stays out of reach, the workers will say so.
            with suppress(StoreError), impatiently():
                if not self._renew():
                    # A write that seemed to fail may have arrived after all.
                    found = self._file.read() or b""
                    self._lost = self.witness.token.encode() not in found
                    self._held = self._held if self._lost else found


def _machine() -> list[str]:
    """Containers may share a host name, but a process id means something only in its own namespace."""
    namespace = "/proc/self/ns/pid"
    return [socket.gethostname(), os.readlink(namespace) if os.path.islink(namespace) else ""]


def _start_time(pid: int) -> float | None:
    """Seconds from boot to the start of a living process, which tells it from a later one of the same id."""
    import psutil

    try:
        process = psutil.Process(pid)
        return (
            None if process.status() == psutil.STATUS_ZOMBIE else process.create_time() - psutil.boot_time()
        )
    except (psutil.Error, ValueError, OverflowError):
        return None


def _live_holder(lease: dict[str, Any]) -> str | None:
    pid, started, renewed = lease.get("pid"), lease.get("started"), lease.get("renewed")
    if not (isinstance(pid, int) and isinstance(started, float) and isinstance(renewed, float)):
        return None
    if lease.get("machine") == _machine():
        found = _start_time(pid)
        return f"process {pid}" if found is not None and abs(found - started) < 2 else None
    left = renewed + LEASE_SECONDS - time.time()
    if left > 0:
        return f"a job on another machine; if that has died, try again in {left:.0f} s or delete {LEASE_FILE}"
    return None
