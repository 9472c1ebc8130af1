"""SOAP (Vyas et al., 2024, arXiv 2409.11321): Adam in the eigenbasis of each layer's gradient covariance.

The networks are small and their inputs strongly correlated, so the rotations cost little and save many steps.
"""

from collections.abc import Mapping

import numpy as np

_MOMENTUM, _DECAY = 0.9, 0.99
_STEPS_BETWEEN_BASES = 20
_FULL_RATE_INPUTS = 32
"""A matrix with more inputs has smaller weights, and takes smaller steps in proportion."""
_WEIGHT_DECAY = 0.03
"""Times the learning rate. Weights that nothing holds would drift, and waste the range of integers."""


def _matrix(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


def initial_state(weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The optimiser's state as plain named arrays, so that it can go in a checkpoint."""
    state = {}
    for name, array in weights.items():
        shape = _matrix(array).shape
        state[f"{name}:first"], state[f"{name}:second"] = np.zeros((2, *shape), np.float32)
        for side, size in zip(("left", "right"), shape, strict=True):
            state[f"{name}:{side}"] = np.zeros((size, size), np.float32)
            state[f"{name}:{side}_basis"] = np.eye(size, dtype=np.float32)
    return state


def _refresh_basis(state: dict[str, np.ndarray], name: str, axis: int, first: bool) -> None:
    side = ("left", "right")[axis]
    covariance, basis = state[f"{name}:{side}"], state[f"{name}:{side}_basis"]
    covariance = covariance / (np.trace(covariance) + 1e-30) + 1e-8 * np.eye(len(basis), dtype=np.float32)
    if first:
        state[f"{name}:{side}_basis"] = np.linalg.eigh(covariance)[1][:, ::-1].copy()
        return
    # One step of power iteration moves each direction a little, so Adam's second moments stay valid.
    moved = covariance @ basis
    order = np.argsort(-np.einsum("ij,ij->j", basis, moved))
    state[f"{name}:{side}_basis"] = np.ascontiguousarray(np.linalg.qr(moved[:, order])[0])
    state[f"{name}:second"] = np.take(state[f"{name}:second"], order, axis=axis)


def update(
    weights: Mapping[str, np.ndarray],
    gradients: Mapping[str, np.ndarray],
    state: dict[str, np.ndarray],
    step: int,
    learning_rate: float,
) -> dict[str, np.ndarray]:
    """The weights after step number ``step``, counted from 0. Changes ``state`` in place."""
    rate = learning_rate * (1 - _DECAY ** (step + 1)) ** 0.5 / (1 - _MOMENTUM ** (step + 1))
    updated = {}
    for name, array in weights.items():
        gradient = _matrix(gradients[name])
        for axis, (side, rows) in enumerate((("left", gradient), ("right", gradient.T))):
            state[f"{name}:{side}"] = _DECAY * state[f"{name}:{side}"] + rows @ rows.T
            if step % _STEPS_BETWEEN_BASES == 0 or step < _STEPS_BETWEEN_BASES:
                _refresh_basis(state, name, axis, first=step == 0)
        left, right = state[f"{name}:left_basis"], state[f"{name}:right_basis"]
        first = _MOMENTUM * state[f"{name}:first"] + (1 - _MOMENTUM) * gradient
        second = _DECAY * state[f"{name}:second"] + (1 - _DECAY) * (left.T @ gradient @ right) ** 2
        state[f"{name}:first"], state[f"{name}:second"] = first, second
        direction = np.clip(left.T @ first @ right / (np.sqrt(second) + 1e-10), -10, 10)
        own_rate = rate * min(1, (_FULL_RATE_INPUTS / len(gradient)) ** 0.5)
        change = own_rate * (left @ direction @ right.T).reshape(array.shape)
        updated[name] = (1 - _WEIGHT_DECAY * learning_rate) * array - change
    return updated
