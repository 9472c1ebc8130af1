"""How many workers a cluster has room for, and what each asks of Ray: a core, and perhaps part of a GPU."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import entry_points
from importlib.util import find_spec
from typing import Any

from rec_dist.actors import ray_internals
from rec_dist.errors import InputError

WORKER_BYTES = 10**9
"""The memory to allow for a worker: about its peak on a tile of a megapixel."""
_COUNTED_BYTES = WORKER_BYTES * 7 // 10
"""As Ray counts: it sets 30% of a node's memory aside for its object store, which workers barely use."""
MOST_SHARERS = 16
"""Of one GPU, unless the user says otherwise. Each holds a CUDA context of some hundred megabytes on it."""
ON_REQUEST = "rec-dist/on-request"
"""A node whose label of this name is "true" takes no worker without a GPU, so none makes it start."""
_NODE_ID = "ray.io/node-id"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_PROBE_SECONDS = 120.0


def worker_options(gpus_per_worker: float = 0) -> dict[str, Any]:
    """Arguments for ``Actor.options``: one core, one BLAS and XLA thread, and these GPUs or none at all."""
    variables = dict.fromkeys((*_THREAD_VARIABLES, "PJRT_NPROC"), "1")
    if gpus_per_worker:
        variables["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # JAX would take 75% of a GPU that others share.
    else:
        variables["JAX_PLATFORMS"] = "cpu"  # Ray does not hide GPUs from an actor that holds none.
    return {"num_cpus": 1, "num_gpus": gpus_per_worker, "runtime_env": {"env_vars": variables}}


@dataclass(frozen=True)
class Seat:
    """What one worker asks of Ray."""

    gpus: float = 0
    memory: int = 0
    node: str | None = None
    """The only node that will do. Waiting for it makes no autoscaler start another."""
    avoid: tuple[str, ...] = ()
    cpus: int = 1

    def options(self) -> dict[str, Any]:
        labels = {}
        if self.node:
            labels[_NODE_ID] = self.node
        elif self.avoid:
            labels[_NODE_ID] = f"!in({','.join(self.avoid)})"
        if not self.node and not self.gpus:
            labels[ON_REQUEST] = "!true"
        memory = {"memory": self.memory} if self.memory else {}
        return {**worker_options(self.gpus), **memory, "num_cpus": self.cpus, "label_selector": labels}

    def __str__(self) -> str:
        needs = [f"{self.cpus} CPU"] + [f"{self.gpus:g} GPUs"] * bool(self.gpus)
        return " and ".join(needs + [f"{self.memory / 1e9:.2g} GB"] * bool(self.memory))


@dataclass(frozen=True)
class Node:
    id: str
    cores: int
    memory: int
    gpus: int = 0
    on_request: bool = False

    def room(self, seat: Seat) -> int:
        """How many such workers it holds when nothing else runs."""
        if seat.node not in (None, self.id) or self.id in seat.avoid:
            return 0
        if self.on_request and not (seat.gpus or seat.node):
            return 0
        bounds = [self.cores]
        if seat.memory:
            bounds.append(self.memory // seat.memory)
        if seat.gpus:  # A share cannot span two GPUs.
            bounds.append(self.gpus * int(1 / seat.gpus) if seat.gpus < 1 else int(self.gpus // seat.gpus))
        return min(bounds)


@dataclass(frozen=True)
class Layout:
    """Where workers go on a cluster as it is now."""

    nodes: tuple[Node, ...]
    ordinary: Seat
    """For every worker that is not on one of ``sharing``, and for those that wait for a node to be added."""
    sharing: tuple[Node, ...] = ()
    """The nodes whose workers share their GPUs."""

    @classmethod
    def of(cls, nodes: Sequence[Node], gpus: float, sharing: Sequence[Node], mind_memory: bool) -> "Layout":
        # Only where it runs short: an autoscaler starts no node for memory that node types do not declare.
        short = mind_memory and any(node.memory < node.cores * _COUNTED_BYTES for node in nodes)
        memory = min(_COUNTED_BYTES, max(node.memory for node in nodes if node.cores)) if short else 0
        return cls(tuple(nodes), Seat(gpus, memory, avoid=tuple(node.id for node in sharing)), tuple(sharing))

    @property
    def room(self) -> int:
        return sum(node.room(self.ordinary) for node in self.nodes) + sum(map(self._holds, self.sharing))

    @property
    def gpu_room(self) -> int:
        """How many of ``room`` get part of a GPU without having asked for one."""
        return sum(map(self._sharers, self.sharing))

    def seats(self, count: int) -> Counter[Seat]:
        """For so many workers, those with GPUs first. All beyond ``room`` are ordinary.

        Ray fills one GPU before it takes the next, so a node's shares are as large as its workers allow.
        """
        turns = [(turn / node.gpus, node) for node in self.sharing for turn in range(self._sharers(node))]
        placed = Counter(node for _, node in sorted(turns, key=lambda turn: turn[0])[:count])
        seats = Counter({self._on(node, share(n, node.gpus)): n for node, n in placed.items()})
        for node in self.sharing:
            seats[self._on(node)] = min(self._holds(node) - self._sharers(node), count - seats.total())
        seats[self.ordinary] = count - seats.total()
        return +seats

    def _on(self, node: Node, gpus: float = 0) -> Seat:
        return replace(self.ordinary, gpus=gpus, node=node.id, avoid=())

    def _holds(self, node: Node) -> int:
        return node.room(self._on(node))

    def _sharers(self, node: Node) -> int:
        return min(self._holds(node), MOST_SHARERS * node.gpus)


def share(workers: int, gpus: int) -> float:
    """The most that each can have of one GPU. Ray counts in ten-thousandths, so it is rounded down."""
    return 10_000 // math.ceil(workers / gpus) / 10_000


class Planner:
    """Looks at the connected cluster. ``workers`` and ``gpus_per_worker`` are the user's, or None.

    Without ``gpus_per_worker``, GPUs are taken only for work that ``uses_jax``, where JAX finds them.
    """

    def __init__(self, workers: int | None, gpus_per_worker: float | None, uses_jax: bool) -> None:
        asked = gpus_per_worker
        if asked and not (0.0001 <= asked < 1 or (asked >= 1 and asked % 1 == 0)):
            raise InputError(f"GPUs for each worker must be a fraction of one or a whole number, not {asked}")
        self.workers, self._gpus, self._shares = workers, asked or 0, uses_jax and asked is None
        self.insists = uses_jax and bool(asked)
        """Whether workers get GPUs that they mean to use, without anyone having checked that they can."""
        self._usable: dict[str, bool] = {}
        """By node, once it was asked."""

    def layout(self) -> Layout:
        nodes = live_nodes()
        if self._gpus > (gpus := sum(node.gpus for node in nodes)) and not ray_internals.can_grow():
            raise InputError(f"each worker is to have {self._gpus:g} GPUs, but this machine has {gpus}")
        candidates = [node for node in nodes if self._shares and node.gpus and node.cores]
        self._usable |= _probe([node.id for node in candidates if node.id not in self._usable])
        sharing = [node for node in candidates if self._usable[node.id]]
        return Layout.of(nodes, self._gpus, sharing, mind_memory=self.workers is None)


def even_share(workers: int, gpus_per_worker: float | None) -> float:
    """One share for all of ``workers`` that run JAX: the user's, or else of the GPUs that JAX can use."""
    gpus = sum(node.gpus for node in Planner(workers, gpus_per_worker, True).layout().sharing)
    return share(workers, gpus) if gpus else gpus_per_worker or 0


def live_nodes() -> list[Node]:
    import ray

    return [
        Node(
            node["NodeID"],
            cores=int(node["Resources"].get("CPU", 0)),
            memory=int(node["Resources"].get("memory", 0)),
            gpus=int(node["Resources"].get("GPU", 0)),
            on_request=node["Labels"].get(ON_REQUEST) == "true",
        )
        for node in sorted(ray.nodes(), key=lambda node: node["NodeID"])
        if node["Alive"]
    ]


def jax_finds_gpu() -> bool:
    """Ray also counts GPUs that JAX cannot use: Apple's, and any without its plugin or a fit driver."""
    if not entry_points(group="jax_plugins") and not find_spec("jax_plugins"):
        return False  # Which saves importing JAX.
    import jax

    try:
        return bool(jax.devices("gpu"))
    except RuntimeError:
        return False


def _probe(nodes: Sequence[str]) -> dict[str, bool]:
    """Asks the nodes themselves, since a head that only drives need not have JAX's plugin."""
    import ray

    if not nodes:
        return {}
    finds = jax_finds_gpu
    # It holds no GPU, so it never waits for one, and its process ends, so it leaves no context on one.
    options = {**worker_options(1), "num_cpus": 0, "num_gpus": 0, "max_calls": 1, "max_retries": 1}
    task: Any = ray.remote(**options)(lambda: finds())
    calls = {node: task.options(label_selector={_NODE_ID: node}).remote() for node in nodes}
    ray.wait(list(calls.values()), num_returns=len(calls), timeout=_PROBE_SECONDS)

    def answer(call: Any) -> bool:
        try:
            return bool(ray.get(call, timeout=0))
        except ray.exceptions.RayError:  # The node has left, or JAX has crashed or hung on it.
            logging.getLogger("rec_dist").warning(
                "a node did not say whether JAX finds its GPUs; none is used"
            )
            ray.cancel(call, force=True)
            return False

    return {node: answer(call) for node, call in calls.items()}
