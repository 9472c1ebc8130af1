"""Relative entropy coding: samplers, their codes and the common randomness.

Sections, theorems and lemmas are those of G. Flamich, *Data Compression with Relative Entropy Coding* (PhD
thesis, Cambridge, 2024). Its chapters 3 to 5 call the target Q and the proposal P.

The names load on first use, because decoding a picture needs this package but must not wait for SciPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rec_dist.sampling.blocks.astar import block_samples, search_blocks
    from rec_dist.sampling.codes import (
        METHODS,
        Code,
        decode_sample,
        decode_samples,
        encode_sample,
        encode_samples,
    )
    from rec_dist.sampling.densities.distributions import (
        Categorical,
        Distribution,
        Gaussian,
        Laplace,
        Mixture,
        Uniform,
    )
    from rec_dist.sampling.densities.divergences import (
        channel_simulation_divergence_bits,
        gaussian_with_divergences,
        infinity_divergence_bits,
        kl_bits,
        overdispersed_proposal,
        rate_lower_bound_bits,
        width_functions,
    )

__all__ = [
    "METHODS",
    "Categorical",
    "Code",
    "Distribution",
    "Gaussian",
    "Laplace",
    "Mixture",
    "Uniform",
    "block_samples",
    "channel_simulation_divergence_bits",
    "decode_sample",
    "decode_samples",
    "encode_sample",
    "encode_samples",
    "gaussian_with_divergences",
    "infinity_divergence_bits",
    "kl_bits",
    "overdispersed_proposal",
    "rate_lower_bound_bits",
    "search_blocks",
    "width_functions",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in ("blocks.astar", "densities.distributions", "densities.divergences", "codes"):
            if hasattr(found := import_module(f"{__name__}.{module}"), name):
                globals()[name] = getattr(found, name)
                return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
