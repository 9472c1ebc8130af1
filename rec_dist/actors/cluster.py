"""The one way to start or join Ray."""

import atexit
import logging
import os
import secrets
import site
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from rec_dist.actors import ray_internals
from rec_dist.actors.placement import WORKER_BYTES, live_nodes
from rec_dist.errors import RecDistError
from rec_dist.machine import usable_cores, usable_memory
from rec_dist.native.compilation import cache_home

QUIET_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # A head made by `ray start` reports even that statistics are off. This is no URL, so nothing is sent.
    "RAY_USAGE_STATS_REPORT_URL": "off",
    # Under `uv run` Ray would upload the working directory and restart every worker through uv.
    ray_internals.UV_HOOK: "0",
}
_OWN_BYTES = 10**9
"""For the driver and for Ray's own processes."""


def local_room() -> int:
    """The workers that a private cluster has by default: one for each core that there is memory for."""
    return max(min(usable_cores(), (usable_memory() - _OWN_BYTES) // WORKER_BYTES), 1)


def is_connected() -> bool:
    """Whether this program already uses Ray. Does not import it."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def cluster_address(address: str | None = None) -> str | None:
    """The cluster that ``connect`` would join, or None if it would start one."""
    address = address or os.environ.get("RAY_ADDRESS")
    return address if address and address != "local" else None


def loopback_environment(home: Path) -> dict[str, str]:
    """Variables under which Ray's processes stay on loopback, with the private folder ``home`` as theirs."""
    # Without this file a head asks the metadata addresses of three clouds where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    token = _token_file(home)
    if not token.exists():  # Ray would make one too, but announces it on the terminal.
        token.parent.mkdir(mode=0o700, exist_ok=True)
        token.touch(mode=0o600)
        token.write_text(secrets.token_hex(32))
    # What Ray's own Python processes would otherwise look for in the user's home.
    kept = {"XDG_CACHE_HOME": str(cache_home()), "PYTHONUSERBASE": site.getuserbase()}
    return {
        **{name: os.environ.get(name) or value for name, value in kept.items()},
        **QUIET_ENVIRONMENT,
        ray_internals.ROUTABLE: "0",
        "HOME": str(home),
        # Our workers need their own environment, so Ray's ready-made ones would only slow the start.
        "RAY_enable_worker_prestart": "0",
        "RAY_prestart_worker_first_driver": "0",
        # Ray would lower its workers' priority so far that any other busy program starves them.
        "RAY_worker_niceness": "0",
    }


def _token_file(home: Path) -> Path:
    return home / ".ray" / "auth_token"


def _own_home(home: Path) -> dict[str, str]:
    """Only Ray's services need the private home. Workers get the user's back, with its logins to clouds."""
    token = os.environ.get("RAY_AUTH_TOKEN_PATH") or str(_token_file(home))
    return {"HOME": os.path.expanduser("~"), "RAY_AUTH_TOKEN_PATH": token}


@contextmanager
def connect(
    address: str | None = None, *, cpus: int | None = None, gpus: int | None = None
) -> Iterator[None]:
    """Use Ray inside the block.

    A program that already runs Ray keeps its cluster, which stays up. Otherwise ``address`` or
    ``RAY_ADDRESS`` is joined, and failing those a private cluster runs on loopback for the length of the
    block. That one has at least ``cpus`` logical cores, so that as many one-core actors fit, and ``gpus``
    logical GPUs (None: the real ones).
    """
    if is_connected():
        yield
        return
    address = cluster_address(address)
    with ExitStack() as stack:
        if address:
            environment = {
                **QUIET_ENVIRONMENT,
                **({ray_internals.ROUTABLE: "0"} if _is_loopback(address) else {}),
            }
            options: dict[str, Any] = {"address": address}
        else:
            home = stack.enter_context(tempfile.TemporaryDirectory(prefix="rec-dist-ray-"))
            environment = loopback_environment(Path(home))
            options = {
                "address": "local",
                "include_dashboard": False,
                "num_cpus": max(cpus or 1, local_room()),
                "num_gpus": gpus,
                "runtime_env": {"env_vars": _own_home(Path(home))},
            }
        with _ray_under(environment) as ray:
            stack.callback(ray.shutdown, wait_for_processes=True)
            started = _initialise(ray, options, address)
        if not address:
            from rec_dist.actors.janitor import start_janitor

            janitor = start_janitor(home, started)
            stack.callback(janitor.communicate, b"\n")
            stack.callback(ray.shutdown, wait_for_processes=True)  # In good order, before the janitor acts.
        yield


def stay_connected(address: str | None = None) -> None:
    """Like ``connect``, until the program ends."""
    if not is_connected():
        stack = ExitStack()
        stack.enter_context(connect(address))
        atexit.register(stack.close)


def _initialise(ray: Any, options: Mapping[str, Any], address: str | None) -> list[Any]:
    """Returns the processes that Ray started."""
    import psutil

    earlier = set(psutil.Process().children())

    def started() -> list[Any]:
        found = []
        for child in set(psutil.Process().children()) - earlier:
            with suppress(psutil.Error):  # Another thread may have started something of its own meanwhile.
                if any(part.startswith(os.path.dirname(ray.__file__)) for part in child.cmdline()):
                    found += [child, *child.children(recursive=True)]
        return found

    # A node gives its agents 15 s to start, which a busy machine or a cold disk can miss.
    for tries_left in reversed(range(1 if address else 3)):
        try:
            ray.init(**options, logging_level=logging.ERROR, log_to_driver=False)
            break
        except Exception as error:  # Ray raises the base class itself.
            for process in started():
                with suppress(psutil.Error):
                    process.kill()
            if not tries_left:
                action = f"join the Ray cluster at {address}" if address else "start Ray"
                raise RecDistError(f"cannot {action}: {' '.join(str(error).split())}") from error
    return started()


def _is_loopback(address: str) -> bool:
    host = urlsplit(address if "://" in address else f"//{address}").hostname or ""
    return host in ("localhost", "::1") or host.startswith("127.")


@contextmanager
def _ray_under(environment: Mapping[str, str]) -> Iterator[Any]:
    """Ray as if first imported under ``environment``, which the processes started meanwhile inherit."""
    before = {name: os.environ.get(name) for name in environment}
    os.environ.update(environment)
    try:
        import ray

        ray_internals.reread_environment()
        ray_internals.forget_token()
        yield ray
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
    ray_internals.reread_environment()


def check_nodes(check: Callable[[], None]) -> None:
    """Run ``check`` on every node that can hold a worker, and raise the first of our errors."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as OnNode

    if not ray_internals.can_grow():
        return
    task: Any = ray.remote(num_cpus=0, max_retries=0)(lambda: check())
    nodes = [node.id for node in live_nodes() if node.cores]
    for reference in [task.options(scheduling_strategy=OnNode(node, soft=False)).remote() for node in nodes]:
        try:
            ray.get(reference)
        except ray.exceptions.RayError as error:  # A node that has just left is no reason to stop.
            if isinstance(cause := getattr(error, "cause", None), RecDistError):
                raise cause from None


def node_name() -> str:
    """The Ray node that this process runs on, or "local"."""
    return str(sys.modules["ray"].get_runtime_context().get_node_id()) if is_connected() else "local"
