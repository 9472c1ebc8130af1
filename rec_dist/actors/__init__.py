"""Ray: start-up, sampler threads, the shared bound, patch workers."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rec_dist.actors.sampler_pool import SamplerPool

__all__ = ["SamplerPool"]


def __getattr__(name: str) -> Any:
    if name == "SamplerPool":  # Loaded on first use, because it brings in SciPy.
        from rec_dist.actors.sampler_pool import SamplerPool

        return SamplerPool
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
