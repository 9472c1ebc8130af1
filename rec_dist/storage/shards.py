"""An item's codes as a Zarr array of bytes, ``[tile, level, part, byte]``, with one shard for each tile."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rec_dist.errors import CorruptError
from rec_dist.records import LEVELS, PARTS, EncodedTile, TileCode
from rec_dist.storage.items import SECTIONS, ItemHeader, Tally
from rec_dist.storage.locations import Location, load_tensorstore
from rec_dist.storage.nodes import array_document, open_array

_RECORD = struct.Struct(f"<8sI{len(SECTIONS)}IIddQ")
"""The item's token, the tile's number and its ``Tally``. A missing shard reads as zeros, so it has none."""
_RECORD_PLACE = (LEVELS - 1, len(PARTS))
_ROWS = len(PARTS) + 1
_CHUNK_BYTES = 4 << 20

MIN_CAPACITY = _RECORD.size


@dataclass(frozen=True)
class Shards:
    """Each section fills the start of its row. The rest is zeros, which zstd keeps off the disk."""

    node: Location
    tile_count: int
    capacity: int
    """The longest section that fits."""
    token: bytes
    """Stands for the source, the settings and the prior, so that a shard of any other job is noticed."""
    label: str
    _record_place: ClassVar[tuple[int, ...]] = _RECORD_PLACE

    def document(self) -> dict[str, Any]:
        width = min(self.capacity, _CHUNK_BYTES)
        length = -(-self.capacity // width) * width
        shard, chunk, names = self._axes(length, width)
        zstd = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
        sharding = {
            "chunk_shape": [1, *chunk],
            "codecs": [{"name": "bytes"}, zstd, {"name": "crc32c"}],
            "index_codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
        }
        codecs: list[Any] = [{"name": "sharding_indexed", "configuration": sharding}]
        document = array_document([self.tile_count, *shard], [1, *shard], codecs)
        return {**document, "dimension_names": ["tile", *names]}

    def _axes(self, length: int, width: int) -> tuple[list[int], list[int], list[str]]:
        """Of a shard, of a chunk, and their names."""
        # Every chunk takes 16 bytes of the shard's index, so the parts of a level share one where they fit.
        parts = _ROWS if _ROWS * width <= _CHUNK_BYTES else 1
        return [LEVELS, _ROWS, length], [1, parts, width], ["level", "part", "byte"]

    def _rows(self, record: bytes, code: TileCode) -> Mapping[tuple[int, ...], bytes]:
        return {**code.sections, _RECORD_PLACE: record}  # type: ignore[dict-item]

    def write(self, index: int, tile: EncodedTile) -> None:
        """Store a tile in one atomic step. Doing so twice is harmless."""
        tally = Tally.of(tile)
        totals = tally.code_bytes, tally.squared_error, tally.max_error, tally.finite_samples
        record = _RECORD.pack(self.token, index, *tally.section_bytes, *totals)
        rows = self._rows(record, tile.code)

        def write() -> None:
            with load_tensorstore().Transaction() as transaction:
                array = open_array(self.node.folder(), self.document()).with_transaction(transaction)
                for place, data in rows.items():
                    array[index, *place, : len(data)].write(np.frombuffer(data, np.uint8)).result()

        self._file(index).write(None)  # TensorStore would merge with what is there, which may be damaged.
        self.node.writing(write)

    def read(self, index: int, finest_level: int = 0) -> tuple[TileCode, Tally]:
        """A tile's sections of ``finest_level`` and coarser. The chunks of finer levels are not fetched."""
        label = f"{self.label}, tile {index}"
        return self.node.reading(lambda: self._read(index, finest_level, label), label)

    def _file(self, index: int) -> Location:
        return self.node / f"c.{index}{'.0' * len(self._axes(0, 0)[0])}"

    def _folder(self, index: int, finest_level: int) -> Any:
        """All of a shard in a bucket is fetched with one request, in place of two for each level."""
        if finest_level or not self.node.bucket:
            return self.node.folder()
        copy = load_tensorstore().KvStore.open("memory://").result()
        copy.write(self._file(index).name, self._file(index).read()).result()
        return copy

    def _read(self, index: int, finest_level: int, label: str) -> tuple[TileCode, Tally]:
        shard = open_array(self._folder(index, finest_level), self.document())[index]
        record = shard[*self._record_place, : _RECORD.size].read().result().tobytes()
        token, number, *numbers = _RECORD.unpack(record)
        if not any(record):
            raise CorruptError(f"{label}: is missing")
        tally = Tally(tuple(numbers[: len(SECTIONS)]), *numbers[len(SECTIONS) :])
        if (token, number) != (self.token, index) or max(tally.section_bytes) > self.capacity:
            raise CorruptError(f"{label}: belongs to another tile, item or job")
        return self._sections(shard, tally, finest_level, label), tally

    def _sections(self, shard: Any, tally: Tally, finest_level: int, label: str) -> TileCode:
        sizes = np.reshape(tally.section_bytes, (LEVELS, len(PARTS)))
        levels = [level for level in range(finest_level, LEVELS) if sizes[level].any()]
        pending = {level: shard[level, : len(PARTS), : sizes[level].max()].read() for level in levels}
        rows = {level: future.result() for level, future in pending.items()}
        wanted = [(level, part) for level, part in SECTIONS if level in rows and sizes[level, part]]
        return TileCode({key: rows[key[0]][key[1], : sizes[key]].tobytes() for key in wanted})


class FlatShards(Shards):
    """``[tile, byte]``: the record, and then the sections one after another.

    For a clip in chains, which has no previews. Its tiles are so large that a row for each section would need
    an index of tens of kilobytes.
    """

    _record_place = ()

    def _axes(self, length: int, width: int) -> tuple[list[int], list[int], list[str]]:
        return [length + width], [width], ["byte"]

    def _rows(self, record: bytes, code: TileCode) -> Mapping[tuple[int, ...], bytes]:
        return {(): record + b"".join(code.sections.get(key, b"") for key in SECTIONS)}

    def _sections(self, shard: Any, tally: Tally, finest_level: int, label: str) -> TileCode:
        if (total := sum(tally.section_bytes)) > self.capacity:
            raise CorruptError(f"{label}: belongs to another tile, item or job")
        data = shard[_RECORD.size : _RECORD.size + total].read().result()
        parts = zip(SECTIONS, np.split(data, np.cumsum(tally.section_bytes)[:-1]), strict=True)
        return TileCode({key: part.tobytes() for key, part in parts if len(part)})


def shards_type(header: ItemHeader) -> type[Shards]:
    return FlatShards if header.chaining else Shards
