"""Training the ``pyramid`` networks: the schedule, the optimiser and the checkpoints."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rec_dist.codec.common import soap
from rec_dist.codec.pyramid.format.integer_layers import to_floats
from rec_dist.codec.pyramid.format.integer_network import IntegerArchitecture
from rec_dist.codec.pyramid.format.network import Architecture
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.codec.pyramid.format.residual_network import ResidualArchitecture
from rec_dist.codec.pyramid.training.objective import initial_weights
from rec_dist.errors import InputError
from rec_dist.native.threads import own_threads
from rec_dist.prior import Prior

_WARM_UP_STEPS = 100
_DECAY_SHARE = 0.8
_STATE = "state/"


@dataclass
class Run:
    """Everything that changes from step to step."""

    weights: dict[str, np.ndarray]
    optimiser: dict[str, np.ndarray]
    step: int = 0
    usual_norm: float = 0.0

    def checkpoint(self, kind: str, settings: Mapping[str, Any]) -> Prior:
        header: dict[str, Any] = {"preset": "checkpoint", "kind": kind, "settings": dict(settings)}
        header |= {"step": self.step, "usual_norm": self.usual_norm}
        return Prior(header, self.weights | {_STATE + name: array for name, array in self.optimiser.items()})


def architecture_from(usual: Architecture, initial: Prior | None) -> Architecture:
    """A run that starts from a prior keeps its networks, of whichever generation."""
    if initial is None:
        return usual
    own = load_model(initial).architecture if initial.preset == "pyramid" else None
    if (
        own is None
        or isinstance(own, ResidualArchitecture)
        or (own.axes, own.transform) != (usual.axes, usual.transform)
        or own.channels < usual.channels
    ):
        raise InputError("the prior to start from has other networks than this kind of signal takes")
    return replace(own, guides=usual.guides) if own.channels == usual.channels else own


def start(architecture: Architecture, seed: int, initial: Prior | None = None) -> Run:
    """A new run. What ``initial`` lacks is for the guides, whose rows come last, and starts at zero."""
    if initial is None:
        assert isinstance(architecture, IntegerArchitecture)
        weights = initial_weights(architecture, seed)
    else:
        known, weights = to_floats(initial.arrays), {}
        for level in (0, 1):
            for layer, shape in architecture.shapes(level).items():
                name = f"{architecture.network(level)}/{layer}"
                weights[name] = np.zeros(shape, np.float32)
                if name in known:
                    weights[name][: len(known[name])] = known[name][: shape[0]]
    return Run(weights, soap.initial_state(weights))


def resume(checkpoint: Prior) -> Run:
    weights = {name: array for name, array in checkpoint.arrays.items() if not name.startswith(_STATE)}
    state = {
        name.removeprefix(_STATE): array for name, array in checkpoint.arrays.items() if name not in weights
    }
    return Run(weights, state, checkpoint.header["step"], checkpoint.header["usual_norm"])


def advance(call: Callable[..., list[Any]], run: Run, steps: int, learning_rate: float) -> Iterator[float]:
    """Step until ``run.step`` is ``steps``, and yield each step's cost in nats for each position."""
    while run.step < steps:
        results = [result for shard in call("gradients", run.weights, run.step) for result in shard]
        gradients = {
            name: sum(result[0][name] for result in results) / len(results) for name in sorted(run.weights)
        }
        norm = float(np.sqrt(sum(np.square(gradient).sum() for gradient in gradients.values())))
        if np.isfinite(norm) and norm > 0:
            # Rare crops, such as text at a fine step, have gradients that would undo many steps.
            clipped = min(norm, 2 * (run.usual_norm or norm))
            run.usual_norm = 0.95 * (run.usual_norm or norm) + 0.05 * clipped
            gradients = {name: gradient * (clipped / norm) for name, gradient in gradients.items()}
            pace = min((run.step + 1) / _WARM_UP_STEPS, 1, (steps - run.step) / (_DECAY_SHARE * steps))
            with own_threads():
                run.weights = soap.update(
                    run.weights, gradients, run.optimiser, run.step, pace * learning_rate
                )
        run.step += 1
        yield float(np.mean([result[1].sum() for result in results]))
