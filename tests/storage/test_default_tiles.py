"""The tiles that the codec chooses are ones that the containers take."""

import math

import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from support.clips import FIRST_PRIOR, second_prior
from support.systems import made_up_tile

from rec_dist.codec.registry import clip_codec, tile_shape
from rec_dist.records import Signal
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.locations import Location
from rec_dist.storage.priors import shipped_prior
from rec_dist.storage.shards import shards_type

FULL_HD = Signal("video", (330, 1080, 1920, 3), "uint8", 255.0)


def signals(kind, dtype, *longest):
    lengths = (st.just(3) if most is None else st.integers(1, most) for most in longest)
    return st.tuples(*lengths).map(lambda shape: Signal(kind, shape, dtype, 255.0))


def header_of(signal, prior):
    sides = tuple(map(min, tile_shape(signal, prior), signal.shape))
    chaining = clip_codec(signal, prior).chaining(signal, prior, sides) if signal.kind == "video" else None
    return ItemHeader(signal, sides, prior.digest, chaining=chaining)


@given(
    signals("image", "uint8", 2**16, 2**16, 4)
    | signals("video", "uint8", 200_000, 4320, 8192, None)
    | signals("audio", "float32", 2**28, 1024)
    | signals("protein", "float32", 2**26, None)
    | st.integers(1, 4).flatmap(lambda axes: signals("array", "float64", *[2 ** (40 // axes)] * axes))
)
@example(FULL_HD)
@example(Signal("video", (33, 2304, 4096, 3), "uint8", 255.0))
@example(Signal("video", (33, 1280, 1280, 3), "uint16", 1023.0))
@example(Signal("audio", (2**24, 1024), "float32", 2.0))
def test_a_large_item_gets_tiles_within_the_limits(signal):
    assume(signal.kind == "video" or math.prod(signal.shape) <= 2**36)
    for prior in [FIRST_PRIOR, second_prior()] if signal.kind == "video" else [shipped_prior(signal.kind)]:
        header_of(signal, prior).check("the item")


@pytest.mark.parametrize(
    ("prior", "most"), [(FIRST_PRIOR, 32_000), (second_prior(), 2500)], ids=["first", "second"]
)
def test_a_shard_with_room_for_a_video_tile_stays_small(tmp_path, prior, most):
    header = header_of(FULL_HD, prior)
    shards = shards_type(header)(Location.parse(tmp_path), 2, header.max_code_bytes, b"token123", "x")
    shards.write(1, made_up_tile(1))
    assert shards.read(1)[0] == made_up_tile(1).code
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < most
