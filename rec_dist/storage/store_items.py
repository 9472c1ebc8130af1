"""One item of a store. Its array's document is written first, and its group's last, to mark it as whole."""

import base64
import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from rec_dist import limits
from rec_dist.errors import CorruptError
from rec_dist.kinds import DTYPES
from rec_dist.media.base import Metadata
from rec_dist.prior import Prior
from rec_dist.records import Signal, TileCode
from rec_dist.storage import rec
from rec_dist.storage.items import SECTIONS, ItemHeader, Tally
from rec_dist.storage.locations import Location
from rec_dist.storage.nodes import (
    GROUP,
    Document,
    canonical,
    damaged,
    read_bytes,
    read_group,
    read_node,
    typed,
    write_bytes,
    write_node,
)
from rec_dist.storage.packing import (
    Cursor,
    pack_clip,
    pack_metadata,
    pack_values,
    unpack_clip,
    unpack_metadata,
    unpack_values,
)
from rec_dist.storage.shards import MIN_CAPACITY, Shards, shards_type

DIGEST_DIGITS = 16
_INLINE_METADATA_BYTES = 256 << 10


@dataclass(frozen=True)
class Fingerprint:
    """Of a source. Equal stamps (sizes and times) save reading it again to compare the content."""

    stamp: str
    content: str


@dataclass(frozen=True)
class Begun:
    """What is recorded of an item before its first tile."""

    name: str
    header: ItemHeader
    source: Fingerprint
    shards: Shards


@dataclass(frozen=True)
class Slot:
    """The place of an item in a store, whether or not anything is there."""

    node: Location
    label: str

    def begin(
        self, name: str, header: ItemHeader, source: Fingerprint, settings: object, capacity: int
    ) -> Shards:
        """Start afresh, with room for sections of ``capacity`` bytes."""
        self.clear()
        packed = pack_metadata(header.metadata) if header.metadata else b""
        if apart := len(packed) > _INLINE_METADATA_BYTES:
            write_bytes(self.node / "metadata", packed)
        record = {
            **_signal_record(header),
            "name": name,
            "tile": header.tile_shape,
            "prior": header.prior_digest[:DIGEST_DIGITS],
            "metadata": None if apart else base64.b64encode(packed).decode(),
            "capacity": max(capacity, MIN_CAPACITY),
            "source": source.content,
        }
        token = hashlib.sha256(canonical([record, settings])).digest()[:8]
        shards = shards_type(header)(
            self.node / "codes", header.tile_count, record["capacity"], token, self.label
        )
        write_node(shards.node, shards.document(), {**record, "token": token.hex(), "stamp": source.stamp})
        return shards

    def begun(self) -> Begun | None:
        node = self.node / "codes"
        found = read_node(node)
        if found is None:
            return None
        document, record = found
        texts = {key: typed(node, record, key, str) for key in ("name", "stamp", "source")}
        digest, token = (typed(node, record, key, str) for key in ("prior", "token"))
        signal, tile_shape = self._signal(record), tuple(typed(node, record, "tile", list, int))
        header = ItemHeader(signal, tile_shape, digest, self._metadata(record.get("metadata", 0)))
        if "clip" in record:
            header = unpack_clip(Cursor.over(self._from_base64(record["clip"]), self.label), header)
        header.check(self.label, CorruptError)
        capacity = typed(node, record, "capacity", int)
        hexadecimal = all(re.fullmatch("[0-9a-f]{16}", text) for text in (digest, token))
        if not hexadecimal or not MIN_CAPACITY <= capacity <= header.max_code_bytes:
            raise damaged(node)
        shards = shards_type(header)(node, header.tile_count, capacity, bytes.fromhex(token), self.label)
        if document != shards.document():
            raise damaged(node)
        return Begun(texts["name"], header, Fingerprint(texts["stamp"], texts["source"]), shards)

    def _signal(self, record: Document) -> Signal:
        node, version = self.node / "codes", record.get("version", 1)
        if version not in range(1, rec.VERSION + 1):
            raise CorruptError(f"{self.label}: is of an unknown format version; it needs a newer rec-dist")
        own = record if version == 1 else record.get("signal")
        if not isinstance(own, dict):
            raise damaged(node)
        kind, dtype = (typed(node, own, key, str) for key in ("kind", "dtype"))
        shape, peak = tuple(typed(node, own, "shape", list, int)), typed(node, own, "peak", float)
        signal = Signal(kind, shape, dtype, peak, typed(node, own, "alpha", bool))
        if version == 1 or dtype not in DTYPES:  # The header's check refuses that.
            return signal
        values = Cursor.over(self._from_base64(own.get("values")), self.label)
        return replace(unpack_values(values, signal), spread=typed(node, own, "spread", float))

    def _from_base64(self, text: Any) -> bytes:
        try:
            return base64.b64decode(text, validate=True)
        except (TypeError, ValueError):
            raise damaged(self.node / "codes") from None

    def _metadata(self, inline: object) -> Metadata:
        if inline is None:
            packed = read_bytes(self.node / "metadata", limits.MAX_BLOB_BYTES + 2 * limits.MAX_FIELDS_BYTES)
        else:
            packed = self._from_base64(inline)
        return unpack_metadata(Cursor.over(packed, self.label)) if packed else Metadata()

    def commit(self, shards: Shards, tally: Tally) -> None:
        """Mark the item as whole."""
        # As text, because JSON has no infinity.
        errors = {"squared_error": repr(tally.squared_error), "max_error": repr(tally.max_error)}
        write_node(self.node, GROUP, {**asdict(tally), **errors, "token": shards.token.hex()})

    def committed(self, shards: Shards) -> Tally | None:
        record = read_group(self.node)
        if record is None:
            return None
        sizes = tuple(typed(self.node, record, "section_bytes", list, int))
        counts = [typed(self.node, record, key, int) for key in ("code_bytes", "finite_samples")]
        try:
            errors = [float(typed(self.node, record, key, str)) for key in ("squared_error", "max_error")]
        except ValueError:
            errors = [math.nan]
        sound = all(0 <= count < 2**63 for count in (*sizes, *counts)) and all(e >= 0 for e in errors)
        if not sound or len(sizes) != len(SECTIONS) or record.get("token") != shards.token.hex():
            raise damaged(self.node)
        return Tally(sizes, counts[0], errors[0], errors[1], counts[1])

    def is_committed(self) -> bool:
        return (self.node / "zarr.json").exists()

    def reopen(self) -> None:
        """Take back the mark, before any tile is written again."""
        (self.node / "zarr.json").write(None)

    def clear(self) -> None:
        if self.is_committed():
            self.reopen()
        self.node.clear()


def _signal_record(header: ItemHeader) -> dict[str, Any]:
    """From version 2 on it is nested, so that a reader of version 1 cannot take it for one of its own."""
    signal = header.signal
    record = {
        "kind": signal.kind,
        "shape": signal.shape,
        "dtype": signal.dtype,
        "alpha": signal.alpha,
        "peak": float(signal.peak),
    }
    if header.version == 1:
        return record
    values = base64.b64encode(pack_values(signal)).decode()
    clip = {"clip": base64.b64encode(packed).decode()} if (packed := pack_clip(header)) else {}
    return {
        "version": header.version,
        "signal": {**record, "values": values, "spread": float(signal.spread)},
        **clip,
    }


class StoreItem:
    """A whole item, for reading."""

    def __init__(self, begun: Begun, tally: Tally, find_prior: Callable[[str], Prior]) -> None:
        self.name, self.label, self.header = begun.name, begun.shards.label, begun.header
        self.size = rec.overhead(self.header) + tally.code_bytes
        self.psnr = tally.psnr(self.header.signal.peak)
        self._shards, self._tally, self._find_prior = begun.shards, tally, find_prior

    def read_code(self, index: int, finest_level: int = 0) -> TileCode:
        return self._shards.read(index, finest_level)[0]

    def section_bytes(self) -> tuple[int, ...]:
        return self._tally.section_bytes

    def embedded_prior(self) -> Prior:
        return self._find_prior(self.header.prior_digest)
