"""Zarr v3 groups and arrays that carry a checked record of ours in their attributes.

TensorStore is never given a stored document: it gets the one that we expect, after the two were compared.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from rec_dist.errors import CorruptError
from rec_dist.storage.locations import Location, reading, writing
from rec_dist.storage.packing import parse_object

ATTRIBUTE = "rec_dist"
GROUP = {"zarr_format": 3, "node_type": "group"}
_MAX_DOCUMENT_BYTES = 1 << 20

Document = Mapping[str, Any]


def canonical(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), sort_keys=True).encode()


def write_node(node: Location, document: Document, record: Document | None = None) -> None:
    if record is not None:
        document = {**document, "attributes": {ATTRIBUTE: {**record, "crc": zlib.crc32(canonical(record))}}}
    (node / "zarr.json").write(canonical(document))


def read_node(node: Location) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """The Zarr metadata without its attributes, and our record; or None if there is no such node."""
    text = (node / "zarr.json").read(_MAX_DOCUMENT_BYTES)
    if text is None:
        return None
    document = parse_object(text) or {}
    attributes = document.pop("attributes", None)
    document.pop("consolidated_metadata", None)  # zarr-python adds it when it touches a group.
    record = attributes.get(ATTRIBUTE) if isinstance(attributes, dict) else None
    if not isinstance(record, dict) or record.pop("crc", None) != zlib.crc32(canonical(record)):
        raise damaged(node)
    return document, record


def read_group(node: Location) -> dict[str, Any] | None:
    found = read_node(node)
    if found and found[0] != GROUP:
        raise damaged(node)
    return found[1] if found else None


def damaged(node: Location) -> CorruptError:
    return CorruptError(f"{node / 'zarr.json'}: is damaged, or was not written by rec-dist")


def typed(node: Location, record: Document, key: str, kind: type, element: type | None = None) -> Any:
    """A record's entry, which must be exactly of this type, as must a list's elements."""
    value: Any = record.get(key)
    parts = value if isinstance(value, list) else []
    if type(value) is not kind or not all(type(part) is element for part in parts):
        raise damaged(node)
    return value


def array_document(shape: list[int], chunk_shape: list[int], codecs: list[Document]) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": "uint8",
        "fill_value": 0,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": codecs,
    }


def open_array(node: Location, document: Document) -> Any:
    import tensorstore

    spec = {"driver": "zarr3", "metadata": document}
    return tensorstore.open(spec, kvstore=node.folder(), open=True, assume_metadata=True).result()


def _bytes_document(size: int) -> dict[str, Any]:
    return array_document([size], [size], [{"name": "bytes"}, {"name": "crc32c"}])


def write_bytes(node: Location, data: bytes) -> None:
    """Store ``data`` as an array of one chunk. The document comes last, so that it vouches for the chunk."""
    document = _bytes_document(len(data))
    with writing(node):
        open_array(node, document).write(np.frombuffer(data, np.uint8)).result()
    write_node(node, document, {"bytes": len(data), "content_crc": zlib.crc32(data)})


def read_bytes(node: Location, limit: int) -> bytes:
    found = read_node(node)
    if found is None:
        raise CorruptError(f"{node}: is missing")
    document, record = found
    size = typed(node, record, "bytes", int)
    if not 0 < size <= limit or document != _bytes_document(size):
        raise damaged(node)
    if not (node / "c.0").exists():  # It would read as zeros.
        raise CorruptError(f"{node / 'c.0'}: is missing")
    with reading(node):
        data = open_array(node, document).read().result().tobytes()
    if zlib.crc32(data) != record.get("content_crc"):
        raise CorruptError(f"{node}: is damaged (its checksum does not match)")
    return bytes(data)
