"""Video tiles: frames that are predicted from each other by motion, and whose residuals are pyramids."""

import numpy as np

from rec_dist.codec.contract import BlockSearch, KeyFrames, Place, Samples
from rec_dist.codec.video.format.frames import decode_frames, decode_pictures, generation_of, is_second
from rec_dist.codec.video.format.order import halvings
from rec_dist.codec.video.format.second import Second
from rec_dist.codec.video.format.spine import KeyFrame, stored_step
from rec_dist.codec.video.tiling import chaining, frames_needed, tile_shape
from rec_dist.errors import CorruptError
from rec_dist.native.threads import own_threads
from rec_dist.prior import Prior
from rec_dist.records import Curve, EncodedTile, Goal, Settings, Signal, TileCode

__all__ = [
    "chaining",
    "decode_group",
    "decode_spine",
    "decode_tile",
    "encode_tile",
    "frames_needed",
    "survey_tile",
    "takes_planes",
    "tile_shape",
]

takes_planes = is_second


def encode_tile(
    samples: Samples,
    signal: Signal,
    prior: Prior,
    goal: Goal,
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> EncodedTile:
    from rec_dist.codec.video.encoder import tile  # A decoder starts sooner without it.

    with own_threads():
        return tile.encode(samples, signal, prior, goal, settings, block_search)


def survey_tile(samples: Samples, signal: Signal, prior: Prior) -> Curve:
    from rec_dist.codec.video.encoder import tile

    with own_threads():
        return tile.survey(samples, signal, prior)


def decode_tile(code: TileCode, signal: Signal, prior: Prior, preview: int = 0) -> np.ndarray:
    """``codec.registry`` has already refused a preview."""
    generation = generation_of(signal, prior)
    with own_threads(), np.errstate(over="ignore", invalid="ignore"):
        return decode_frames(generation, code, signal, generation.whole_order())


def _second(signal: Signal, prior: Prior) -> Second:
    if not is_second(prior):
        raise CorruptError("a clip in chains names a prior that has none")
    return Second(signal, prior)


def decode_spine(code: TileCode, signal: Signal, prior: Prior, place: Place) -> KeyFrames:
    generation = _second(signal, prior)
    reader, order = generation.reader(code), generation.spine_order(place.chains, place.number)
    with own_threads(), np.errstate(over="ignore", invalid="ignore"):
        pictures = list(decode_pictures(generation, reader, signal, order))
    reader.finish()
    return {picture.link.frame: KeyFrame(picture, stored_step(code)) for picture in pictures}


def decode_group(code: TileCode, signal: Signal, prior: Prior, place: Place) -> np.ndarray:
    generation, ends = _second(signal, prior), place.chains.ends(place.number)
    order, given = halvings(ends, generation.stack), [place.keys[key].picture for key in ends]
    with own_threads(), np.errstate(over="ignore", invalid="ignore"):
        return decode_frames(generation, code, signal, order, given, ends[0])
