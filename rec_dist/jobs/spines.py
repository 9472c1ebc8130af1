"""The decoded key frames of the spines that were needed last, which the next group is likely to need too."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rec_dist.codec import registry
from rec_dist.codec.contract import KeyFrames, Place
from rec_dist.jobs.footage import place_of
from rec_dist.prior import Prior
from rec_dist.records import Signal, TileCode
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.packing import pack_code


@dataclass(frozen=True)
class Leaning:
    """What a group needs beside its own code."""

    place: Place
    spines: Sequence[TileCode]
    side_by_side: int
    """The tiles of one frame."""

    @classmethod
    def of(cls, header: ItemHeader, index: int, spines: Sequence[TileCode]) -> "Leaning":
        place = place_of(header, index)
        assert place is not None
        return cls(place, spines, header.side_by_side)


class Spines:
    def __init__(self) -> None:
        self._decoded: dict[object, KeyFrames] = {}

    def with_keys(self, leaning: Leaning, signal: Signal, prior: Prior) -> Place:
        place, keys = leaning.place, dict[int, object]()
        for chain, code in zip(place.chains.needed(place.number), leaning.spines, strict=True):
            own = replace(signal, shape=(len(place.chains.chain(chain)), *signal.shape[1:]))
            name = hashlib.sha256(pack_code(code)).digest(), own, prior.digest, place.chains, chain
            if (found := self._decoded.pop(name, None)) is None:
                for old in list(self._decoded)[: max(len(self._decoded) + 1 - 2 * leaning.side_by_side, 0)]:
                    self._decoded.pop(old, None)
                found = registry.clip_codec(own, prior).decode_spine(
                    code, own, prior, Place(place.chains, chain, True)
                )
            self._decoded[name] = found
            keys.update(found)
        return replace(place, keys=keys)
