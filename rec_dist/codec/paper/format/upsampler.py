"""The network that turns positional latents into an encoding at every position."""

import math
from itertools import product

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.codec.paper.format.patches import join_cells


def _fold(factor: int, size: int) -> np.ndarray:
    """``[taps, factor, size]``: 1 where, at a phase of the output, a kernel entry reads a coarse tap."""
    taps = -(-(size - 1) // factor) + 1
    read = (np.arange(factor)[:, None] - (size - 1) + np.arange(size)) // factor + taps - 1
    return (read == np.arange(taps)[:, None, None]).astype(np.float32)


class UpsampledConv(nn.Module):
    """Nearest-neighbour upsampling and then a zero-padded convolution, computed at the coarse resolution.

    Each output reads only two coarse positions along an axis (with the authors' sizes), so the kernel is
    summed into one small kernel for each phase. That leaves 4 products of 25, or 4 of 9, in two dimensions.
    """

    features: int
    factors: tuple[int, ...]
    size: int

    @nn.compact
    def __call__(self, coarse: jax.Array) -> jax.Array:
        items, *lengths, channels = coarse.shape
        axes, reach = len(lengths), self.size // 2
        shape = (*[self.size] * axes, channels, self.features)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)

        folds = [_fold(factor, self.size) for factor in self.factors]
        for fold in folds:  # Each turns the leading kernel axis into trailing tap and phase axes.
            kernel = jnp.tensordot(kernel, fold, (0, 2))
        kernel = kernel.transpose(*range(2, 2 + 2 * axes, 2), 0, *range(3, 3 + 2 * axes, 2), 1)
        kernel = kernel.reshape(-1, math.prod(self.factors) * self.features)

        # Shifted slices and a matrix product, because XLA's convolution has a slow gradient on a CPU.
        taps = [len(fold) for fold in folds]
        extra = [-(-reach // factor) for factor in self.factors]
        cells = [length + more for length, more in zip(lengths, extra, strict=True)]
        padded = jnp.pad(
            coarse, [(0, 0), *((n - 1, more) for n, more in zip(taps, extra, strict=True)), (0, 0)]
        )
        windows = [
            padded[:, *(slice(start, start + count) for start, count in zip(shift, cells, strict=True))]
            for shift in product(*map(range, taps))
        ]
        phases = jnp.concatenate(windows, -1).reshape(-1, len(kernel)) @ kernel
        fine = join_cells(phases.reshape(items, *cells, *self.factors, self.features))
        kept = [slice(reach, reach + n * factor) for n, factor in zip(lengths, self.factors, strict=True)]
        return fine[:, *kept] + bias


class Upsampler(nn.Module):
    """From ``[items, *coarse, latent channels]`` to ``[items, *fine, features[-1]]``."""

    features: tuple[int, ...]
    factors: tuple[tuple[int, ...], ...]
    sizes: tuple[int, ...]

    @nn.compact
    def __call__(self, values: jax.Array) -> jax.Array:
        for index, layer in enumerate(zip(self.features, self.factors, self.sizes, strict=True)):
            values = UpsampledConv(*layer, name=f"layer{index}")(nn.leaky_relu(values) if index else values)
        return values
