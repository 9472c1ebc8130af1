"""How a clip is cut into tiles and chains, and which frames each tile codes."""

import math
from collections.abc import Sequence

from rec_dist.chains import Chaining
from rec_dist.codec.common.grid import even_side
from rec_dist.codec.contract import Place
from rec_dist.codec.video.format.frames import is_second
from rec_dist.codec.video.format.order import halvings, links_of
from rec_dist.codec.video.format.second import KEY_DISTANCE
from rec_dist.prior import Prior
from rec_dist.records import Signal

CHAIN_FRAMES = 256
GROUP_PIXELS = 2**23
"""A tile has a few dozen bytes of its own, so one of small frames holds more of them."""
SURVEYED_GAP = 4
"""A spine looks ahead at about every so many frames."""
_WHOLE_PIXELS, _LONGEST_SIDE = 4096 * 2304, 2560
_FIRST_SIDE, _FIRST_FRAMES, _FIRST_SMALL_FRAMES, _FIRST_SMALL_PIXELS = 1280, 33, 65, 2**18


def tile_shape(signal: Signal, prior: Prior, tile: int | None = None) -> tuple[int, ...]:
    """A frame of up to 4K is not split, unless ``tile`` gives a side in pixels."""
    count, *sides, channels = signal.shape
    if not is_second(prior):
        height, width = (min(tile, side) if tile else even_side(side, _FIRST_SIDE) for side in sides)
        most = _FIRST_SMALL_FRAMES if height * width <= _FIRST_SMALL_PIXELS else _FIRST_FRAMES
        # Each tile pays for one frame coded alone, so none should be a sliver.
        return -(-count // -(-count // most)), height, width, channels
    if tile:  # Four rows are whole samples of chroma, in both fields.
        sides = [min(-(-tile // 4) * 4, side) for side in sides]
    elif math.prod(sides) > _WHOLE_PIXELS:
        sides = [even_side(side, _LONGEST_SIDE) for side in sides]
    gaps = max(GROUP_PIXELS // (KEY_DISTANCE * math.prod(sides)), 1)
    frames = min(KEY_DISTANCE << gaps.bit_length() - 1, CHAIN_FRAMES)
    return count if count <= frames + 1 else frames, *sides, channels


def chaining(signal: Signal, prior: Prior, tile_shape: tuple[int, ...]) -> Chaining | None:
    count, frames = signal.shape[0], tile_shape[0]
    if count <= frames or not is_second(prior):
        return None
    groups, chains = -(-count // frames), max(round(count / CHAIN_FRAMES), 1)
    return Chaining(KEY_DISTANCE, -(-groups // chains))


def surveyed_keys(place: Place) -> list[int]:
    """A spine's own, and the nearest of the chains on either side."""
    return place.chains.keys(place.chains.chain(place.number), reach=1)


def frames_needed(place: Place) -> Sequence[int]:
    if not place.is_spine:
        ends = place.chains.ends(place.number)
        return range(ends[0], ends[-1] + 1)
    keys = surveyed_keys(place)
    return sorted([*keys, *(link.frame for link in links_of(halvings(keys, 1, SURVEYED_GAP)))])
