"""Zarr v3 groups and arrays that carry a checked record of ours in their attributes.

TensorStore is never given a stored document: it gets the one that we expect, after the two were compared.
"""

import json
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from rec_dist.errors import CorruptError
from rec_dist.storage.locations import Location, load_tensorstore
from rec_dist.storage.packing import parse_object

ATTRIBUTE = "rec_dist"
GROUP = {"zarr_format": 3, "node_type": "group"}
MAX_DOCUMENT_BYTES = 1 << 20
"""Without the consolidated metadata that zarr-python may add to a group, at 3 kB for each item."""
_CONSOLIDATED = "consolidated_metadata"
_BEFORE_A_TOKEN = re.compile(r"\s*[{:,]\s*")

Document = Mapping[str, Any]


def canonical(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), sort_keys=True).encode()


def write_node(node: Location, document: Document, record: Document | None = None) -> None:
    if record is not None:
        document = {**document, "attributes": {ATTRIBUTE: {**record, "crc": zlib.crc32(canonical(record))}}}
    (node / "zarr.json").write(canonical(document))


def own_document(node: Location, may_be_large: bool = False) -> bytes | None:
    """The text of a node's ``zarr.json``, without any consolidated metadata of the nodes below it.

    That is outside Zarr's specification and goes stale, so it is neither used nor fetched. ``may_be_large``
    spends a second request on a bucket to that end.
    """
    file = node / "zarr.json"
    text = file.read() if node.bucket and not may_be_large else file.read_start(MAX_DOCUMENT_BYTES + 1)
    if text is None or f'"{_CONSOLIDATED}"'.encode() not in text:
        return text
    if len(text) <= MAX_DOCUMENT_BYTES and (document := parse_object(text)):
        return canonical({key: value for key, value in document.items() if key != _CONSOLIDATED})
    # Only a group can have it, and writers put the attributes first.
    before = _members_before(text[:MAX_DOCUMENT_BYTES].decode(errors="replace"), _CONSOLIDATED)
    return text if before is None else canonical({**GROUP, **before})


def _members_before(text: str, last: str) -> dict[str, Any] | None:
    """Of a JSON object that is cut off somewhere after its key ``last``."""
    decoder, at = json.JSONDecoder(), 0
    tokens: list[Any] = []
    while gap := _BEFORE_A_TOKEN.match(text, at):
        try:
            token, at = decoder.raw_decode(text, gap.end())
        except (ValueError, RecursionError):
            break
        if len(tokens) % 2 == 0 and token == last:
            return dict(zip(map(str, tokens[::2]), tokens[1::2], strict=True))
        tokens.append(token)
    return None


def read_node(node: Location, may_be_large: bool = False) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """The Zarr metadata without its attributes, and our record; or None if there is no such node."""
    text = own_document(node, may_be_large)
    if text is None:
        return None
    if len(text) > MAX_DOCUMENT_BYTES:
        raise CorruptError(f"{node / 'zarr.json'}: is over the limit of {MAX_DOCUMENT_BYTES:,} bytes")
    document = parse_object(text) or {}
    attributes = document.pop("attributes", None)
    record = attributes.get(ATTRIBUTE) if isinstance(attributes, dict) else None
    if not isinstance(record, dict) or record.pop("crc", None) != zlib.crc32(canonical(record)):
        raise damaged(node)
    return document, record


def read_group(node: Location, may_be_large: bool = False) -> dict[str, Any] | None:
    found = read_node(node, may_be_large)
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


def open_array(folder: Any, document: Document) -> Any:
    """``folder`` is a TensorStore key-value store."""
    spec = {"driver": "zarr3", "metadata": document}
    return load_tensorstore().open(spec, kvstore=folder, open=True, assume_metadata=True).result()


def _bytes_document(size: int) -> dict[str, Any]:
    return array_document([size], [size], [{"name": "bytes"}, {"name": "crc32c"}])


def write_bytes(node: Location, data: bytes) -> None:
    """Store ``data`` as an array of one chunk. The document comes last, so that it vouches for the chunk."""
    document = _bytes_document(len(data))
    node.writing(lambda: open_array(node.folder(), document).write(np.frombuffer(data, np.uint8)).result())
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
    data = node.reading(lambda: open_array(node.folder(), document).read().result().tobytes())
    if zlib.crc32(data) != record.get("content_crc"):
        raise CorruptError(f"{node}: is damaged (its checksum does not match)")
    return bytes(data)
