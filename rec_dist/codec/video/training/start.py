"""What a run starts from, and what it adds to the networks at its end."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rec_dist.codec.pyramid.format.integer_network import IntegerArchitecture
from rec_dist.codec.pyramid.format.prior import load_model, to_prior
from rec_dist.codec.pyramid.format.residual_network import ResidualArchitecture
from rec_dist.codec.pyramid.training.objective import initial_weights
from rec_dist.codec.video.format.frames import is_second
from rec_dist.codec.video.format.prior import with_still
from rec_dist.codec.video.format.symbols import CHANCES, first_chances
from rec_dist.codec.video.training.chances import learn_chances
from rec_dist.errors import InputError
from rec_dist.prior import Prior


def trains_second(initial: Prior | None) -> bool:
    """A run that starts from a prior keeps its generation."""
    return initial is None or (initial.preset == "pyramid" and load_model(initial).exact)


def first_prior(initial: Prior | None, seed: int) -> Prior:
    """A video prior is taken as it is. An image prior is kept for frames alone, beside new networks."""
    if initial and is_second(initial):
        return initial
    architecture = ResidualArchitecture()
    if initial:
        own = load_model(initial).architecture
        if initial.kind != "image" or not isinstance(own, IntegerArchitecture) or own.guides:
            raise InputError("the prior to start from has other networks than this kind of signal takes")
    return with_still(to_prior("video", architecture, initial_weights(architecture, seed), {}), initial)


def with_chances(call: Callable[..., list[Any]], trained: Prior, start: Prior) -> Prior:
    """``call`` reaches the shards, which share some pieces among them."""

    def holding(table: np.ndarray) -> Prior:
        return with_still(Prior(trained.header, {**trained.arrays, CHANCES: table}), start)

    first = first_chances(start)
    first[..., 1] = np.minimum(first[..., 1], 6)  # They were learned with other networks.
    tables: Mapping[int, np.ndarray] = {
        n: own for shard in call("tables", holding(first)) for n, own in shard.items()
    }
    return holding(learn_chances(first, [tables[number] for number in sorted(tables)]))
