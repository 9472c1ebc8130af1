"""The one way to start or join Ray, and where workers go once it runs."""

import logging
import math
import os
import secrets
import site
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from rec_dist.errors import InputError, RecDistError
from rec_dist.native.compilation import cache_home

QUIET_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # A head made by `ray start` reports even that statistics are off. This is no URL, so nothing is sent.
    "RAY_USAGE_STATS_REPORT_URL": "off",
    # Under `uv run` Ray would upload the working directory and restart every worker through uv.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_ROUTABLE = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
"""Despite its name, 0 keeps Ray on loopback on every platform."""
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    token = home / ".ray" / "auth_token"
    if not token.exists():  # Ray would make one too, but announces it on the terminal.
        token.parent.mkdir(mode=0o700, exist_ok=True)
        token.touch(mode=0o600)
        token.write_text(secrets.token_hex(32))
    kept = {  # What the workers would otherwise look for in the user's home.
        "XDG_CACHE_HOME": str(cache_home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "AWS_SHARED_CREDENTIALS_FILE": os.path.expanduser("~/.aws/credentials"),
        "AWS_CONFIG_FILE": os.path.expanduser("~/.aws/config"),
    }
    return {
        **{name: os.environ.get(name) or value for name, value in kept.items()},
        **QUIET_ENVIRONMENT,
        _ROUTABLE: "0",
        "HOME": str(home),
        # Our workers need their own environment, so Ray's ready-made ones would only slow the start.
        "RAY_enable_worker_prestart": "0",
        "RAY_prestart_worker_first_driver": "0",
        # Ray would lower its workers' priority so far that any other busy program starves them.
        "RAY_worker_niceness": "0",
    }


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
            environment = {**QUIET_ENVIRONMENT, **({_ROUTABLE: "0"} if _is_loopback(address) else {})}
            options: dict[str, Any] = {"address": address}
        else:
            home = stack.enter_context(tempfile.TemporaryDirectory(prefix="rec-dist-ray-"))
            environment = loopback_environment(Path(home))
            cores = max(cpus or 1, usable_cores())
            options = {"address": "local", "include_dashboard": False, "num_cpus": cores, "num_gpus": gpus}
        with _ray_under(environment) as ray:
            stack.callback(ray.shutdown, wait_for_processes=True)
            started = _initialise(ray, options, address)
        if not address:
            from rec_dist.actors.janitor import start_janitor

            janitor = start_janitor(home, started)
            stack.callback(janitor.communicate, b"\n")
            stack.callback(ray.shutdown, wait_for_processes=True)  # In good order, before the janitor acts.
        yield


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
        from ray._private import ray_constants
        from ray._private.authentication.authentication_token_setup import AuthenticationTokenLoader

        def reread() -> None:  # Ray reads these once, on import, which may have been long ago.
            routable = ray_constants.env_bool(_ROUTABLE, sys.platform not in ("darwin", "win32"))
            ray_constants.ENABLE_RAY_CLUSTER = routable
            uv_hook = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
            setattr(ray_constants, uv_hook, ray_constants.env_bool(uv_hook, True))

        reread()
        AuthenticationTokenLoader.instance().reset_cache()  # An earlier cluster had another token.
        yield ray
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
    reread()


@dataclass(frozen=True)
class Placement:
    """How many workers to run, and the GPUs that each holds."""

    workers: int
    gpus_per_worker: float


def plan_workers(workers: int | None = None, gpus_per_worker: float | None = None) -> Placement:
    """Fill in what the caller left open from the connected cluster as it is now.

    By default there is a worker for each GPU, or for each core if there is no GPU. More workers than GPUs
    share them evenly.
    """
    import ray

    if gpus_per_worker and not (
        0.0001 <= gpus_per_worker < 1 or (gpus_per_worker >= 1 and gpus_per_worker % 1 == 0)
    ):
        raise InputError(
            f"GPUs for each worker must be a fraction of one or a whole number, not {gpus_per_worker}"
        )
    resources = ray.cluster_resources()
    cpus, gpus = int(resources.get("CPU", 0)), int(resources.get("GPU", 0))
    if gpus_per_worker is None:
        gpus_per_worker = _floor_share(math.ceil((workers or gpus) / gpus)) if gpus else 0.0
    if gpus_per_worker > gpus and not can_grow():
        raise InputError(f"each worker is to have {gpus_per_worker:g} GPUs, but this machine has {gpus}")
    if workers is None:
        if gpus_per_worker == 0:
            workers = cpus
        elif gpus_per_worker < 1:
            workers = min(cpus, gpus * int(1 / gpus_per_worker))  # A share cannot span two GPUs.
        else:
            workers = min(cpus, int(gpus // gpus_per_worker))
    return Placement(max(workers, 1), gpus_per_worker)


def _floor_share(sharers: int) -> float:
    """Ray counts in ten-thousandths, and shares that were rounded up would not fit."""
    return 10_000 // sharers / 10_000


def can_grow() -> bool:
    """Whether the cluster was joined. One that lives and dies with this program is a single node."""
    import ray

    node = ray._private.worker._global_node
    return node is None or not node.is_head()


def worker_options(gpus_per_worker: float = 0) -> dict[str, Any]:
    """Arguments for ``Actor.options``: one core, one BLAS and XLA thread, and these GPUs or none at all."""
    variables = dict.fromkeys((*_THREAD_VARIABLES, "PJRT_NPROC"), "1")
    if gpus_per_worker:
        variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # JAX would take 75% of a GPU that others share.
    else:
        variables["JAX_PLATFORMS"] = "cpu"  # Ray does not hide GPUs from an actor that holds none.
    return {"num_cpus": 1, "num_gpus": gpus_per_worker, "runtime_env": {"env_vars": variables}}


def check_nodes(check: Callable[[], None]) -> None:
    """Run ``check`` on every node that can hold a worker, and raise the first of our errors."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as OnNode

    if not can_grow():
        return
    task: Any = ray.remote(num_cpus=0, max_retries=0)(lambda: check())
    nodes = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
    for reference in [task.options(scheduling_strategy=OnNode(node, soft=False)).remote() for node in nodes]:
        try:
            ray.get(reference)
        except ray.exceptions.RayError as error:  # A node that has just left is no reason to stop.
            if isinstance(cause := getattr(error, "cause", None), RecDistError):
                raise cause from None


def node_name() -> str:
    """The Ray node that this process runs on, or "local"."""
    return str(sys.modules["ray"].get_runtime_context().get_node_id()) if is_connected() else "local"
