"""The tiles that the codec chooses are ones that the containers take."""

import math

from hypothesis import assume, example, given
from hypothesis import strategies as st
from support.systems import made_up_tile

from rec_dist.codec.registry import tile_shape
from rec_dist.records import Signal
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.locations import Location
from rec_dist.storage.priors import shipped_prior
from rec_dist.storage.shards import Shards

FULL_HD = Signal("video", (330, 1080, 1920, 3), "uint8", 255.0)


def signals(kind, dtype, *longest):
    lengths = (st.just(3) if most is None else st.integers(1, most) for most in longest)
    return st.tuples(*lengths).map(lambda shape: Signal(kind, shape, dtype, 255.0))


def header_of(signal):
    prior = shipped_prior(signal.kind)
    return ItemHeader(signal, tile_shape(signal, prior), prior.digest)


@given(
    signals("image", "uint8", 2**16, 2**16, 4)
    | signals("video", "uint8", 200_000, 4320, 8192, None)
    | signals("audio", "float32", 2**28, 1024)
    | signals("protein", "float32", 2**26, None)
    | st.integers(1, 4).flatmap(lambda axes: signals("array", "float64", *[2 ** (40 // axes)] * axes))
)
@example(FULL_HD)
@example(Signal("video", (33, 1280, 1280, 3), "uint16", 1023.0))
@example(Signal("audio", (2**24, 1024), "float32", 2.0))
def test_a_large_item_gets_tiles_within_the_limits(signal):
    assume(signal.kind == "video" or math.prod(signal.shape) <= 2**36)
    header_of(signal).check("the item")


def test_a_shard_with_room_for_a_video_tile_stays_small(tmp_path):
    shards = Shards(Location.parse(tmp_path), 2, header_of(FULL_HD).max_code_bytes, b"token123", "x")
    shards.write(1, made_up_tile(1))
    assert shards.read(1)[0] == made_up_tile(1).code
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 32_000
