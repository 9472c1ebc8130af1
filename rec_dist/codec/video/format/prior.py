"""A video prior's networks are for residuals. It may also hold an image prior, for frames coded alone."""

from functools import lru_cache

from rec_dist.errors import CorruptError
from rec_dist.prior import Prior

_STILL = "still"


def with_still(prior: Prior, initial: Prior | None) -> Prior:
    """A video prior that keeps, unchanged, the image prior that its training started from."""
    if prior.kind != "video" or initial is None or (still := still_prior(initial)).kind != "image":
        return prior
    arrays = {f"{_STILL}/{name}": array for name, array in still.arrays.items()}
    return Prior({**prior.header, _STILL: dict(still.header)}, {**prior.arrays, **arrays})


@lru_cache(maxsize=4)
def still_prior(prior: Prior) -> Prior:
    """The image prior inside a prior, or else the prior itself."""
    if (header := prior.header.get(_STILL)) is None:
        return prior
    if not isinstance(header, dict) or "kind" not in header:
        raise CorruptError(f"the prior {prior.digest[:8]} holds a damaged image prior")
    prefix = f"{_STILL}/"
    return Prior(
        header,
        {name.removeprefix(prefix): array for name, array in prior.arrays.items() if name.startswith(prefix)},
    )
