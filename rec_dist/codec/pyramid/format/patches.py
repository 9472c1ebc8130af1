"""The patches of one level of the pyramid, each with its own weights in the INR's last layer."""

from dataclasses import dataclass

import numpy as np

from rec_dist.codec.common.hierarchy import combine, group_patches
from rec_dist.codec.common.layers import Array, namespace

_PATCH = {1: (1, 64), 2: (16, 16)}
_GROUP = (4, 4)


@dataclass(frozen=True)
class Patches:
    height: int
    width: int
    axes: int

    @property
    def size(self) -> tuple[int, int]:
        return _PATCH[self.axes]

    @property
    def grid(self) -> tuple[int, int]:
        return -(-self.height // self.size[0]), -(-self.width // self.size[1])

    @property
    def groups(self) -> np.ndarray:
        """The group of each patch."""
        return group_patches(self.grid, _GROUP)

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of tiles, groups and patches."""
        return 1, int(self.groups[-1]) + 1, len(self.groups)


def cut(x: Array, size: tuple[int, int]) -> Array:
    """``[batch, height, width, C]``, stacked down, as ``[patches, positions, C]``, padded with zeros."""
    x = x.reshape(1, -1, *x.shape[2:])
    _, height, width, channels = x.shape
    if height % size[0] or width % size[1]:
        x = namespace(x).pad(x, ((0, 0), (0, -height % size[0]), (0, -width % size[1]), (0, 0)))
    cells = x.reshape(x.shape[1] // size[0], size[0], -1, size[1] * channels).swapaxes(1, 2)
    return cells.reshape(-1, size[0] * size[1], channels)


def paste(patches: Array, size: tuple[int, int], height: int, width: int) -> Array:
    """The inverse of ``cut``."""
    cells = patches.reshape(-(-height // size[0]), -1, size[0], size[1] * patches.shape[2]).swapaxes(1, 2)
    return cells.reshape(1, len(cells) * size[0], -1, patches.shape[2])[:, :height, :width]


def sum_latents(latents: list[Array], spreads: Array, groups: Array) -> Array:
    """``tile + group + patch latent`` for each patch, from latents with unit variances."""
    tile, group, patch = (latent * spread for latent, spread in zip(latents, spreads, strict=True))
    return combine(tile[0], group, patch, groups)


def change_outputs(outputs: Array, hidden: Array, size: tuple[int, int], changes: Array) -> Array:
    """A head's outputs once ``[patches, hidden + 1, outputs]`` is added to its last weights and bias."""
    batch, height, width, _ = hidden.shape
    change = cut(hidden, size) @ changes[:, :-1] + changes[:, -1:]
    return outputs + paste(change, size, batch * height, width).reshape(outputs.shape)
