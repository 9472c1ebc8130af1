"""The Zarr store: many items, the priors that they need, and the settings that they share."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote, unquote_to_bytes

from rec_dist import limits
from rec_dist.errors import CorruptError, InputError
from rec_dist.prior import Prior
from rec_dist.records import PARTS
from rec_dist.storage.lease import LEASE_FILE, Lease, Witness
from rec_dist.storage.locations import Location
from rec_dist.storage.nodes import (
    ATTRIBUTE,
    GROUP,
    damaged,
    own_document,
    read_bytes,
    read_group,
    write_bytes,
    write_node,
)
from rec_dist.storage.priors import prior_from_bytes, prior_to_bytes
from rec_dist.storage.store_items import DIGEST_DIGITS, Slot, StoreItem

VERSION = 2
"""What is written. Every earlier version is read, and a job that adds to such a store raises its version."""
GROUPS = ("items", "priors")
_MAX_KEY_LENGTH = 200


class MissingItemError(InputError, KeyError):
    """A store has no item of this name."""

    __str__ = InputError.__str__  # KeyError would put the message in quotes.


def item_key(name: str) -> str:
    """A name as one safe path component and legal Zarr node name. Distinct names stay distinct."""
    key = quote(os.fsencode(name), safe="").replace("~", "%7E").replace("__", "%5F_")
    if key.startswith(".") or key.lower() == "zarr.json":
        key = key.replace(".", "%2E", 1)
    if len(key) > _MAX_KEY_LENGTH:
        return f"{key[: _MAX_KEY_LENGTH - 33]}~{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    return key


def is_store(location: Location) -> bool:
    """Whether this is a store of ours, whole or not."""
    text = own_document(location, may_be_large=True) or b""
    return f'"{ATTRIBUTE}"'.encode() in text and b'"parts"' in text


class ZarrStore:
    """Nothing is read until it is asked for, and only ``keys`` and ``names`` list the items."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._priors: dict[str, Prior] = {}

    def root(self) -> dict[str, Any]:
        """The root's record. ``settings`` is None while it is being emptied, and ``items`` during a job."""
        record = read_group(self.location, may_be_large=True)
        if record is None:
            raise CorruptError(f"{self.location}: is not a rec-dist store (it has no zarr.json)")
        if record.get("version") not in range(1, VERSION + 1):
            raise CorruptError(f"{self.location}: is of an unknown format version; it needs a newer rec-dist")
        if not isinstance(record.get("settings", 0), dict | None):
            raise damaged(self.location)
        if not isinstance(record.get("items", ""), int | None):
            raise damaged(self.location)
        return record

    @property
    def witness(self) -> Witness:
        """For a node to check that it reaches the store, when no job holds it."""
        return Witness(self.location / "zarr.json", ATTRIBUTE)

    def slot(self, name: str) -> Slot:
        return self._slot(item_key(name), name)

    def _slot(self, key: str, name: str) -> Slot:
        return Slot(self.location / "items" / key, f"{self.location}, item {name}")

    def keys(self, start: str = "") -> list[str]:
        """The folders of the items, whole or not."""
        found = (self.location / "items").children(start)
        return [key for key in found if not key.startswith((".", "zarr.json.__")) and key != "zarr.json"]

    def names(self, start: str = "") -> list[str]:
        """The names of the whole items whose keys begin with ``start``, in order."""
        if self.location.bucket:  # One listing, in place of a request for each item.
            files = (path.partition("/") for path in (self.location / "items").files(start))
            keys = [key for key, _, rest in files if rest == "zarr.json"]
        else:
            keys = [key for key in self.keys(start) if self._slot(key, key).is_committed()]
        return sorted(map(self.name_of, keys))

    def name_of(self, key: str) -> str:
        if "~" not in key:
            return os.fsdecode(unquote_to_bytes(key))
        try:
            begun = self._slot(key, key).begun()
        except CorruptError:  # Opening the item will say so.
            begun = None
        return begun.name if begun else key

    def item(self, name: str) -> StoreItem:
        slot = self.slot(name)
        begun = slot.begun()
        if begun is None and not slot.is_committed() and not slot.node.children():
            raise MissingItemError(f"{self.location}: has no item {name}")
        tally = slot.committed(begun.shards) if begun else None
        if begun is None or tally is None:
            raise CorruptError(f"{slot.label}: is unfinished; run the command that made it again")
        if begun.name != name:
            raise CorruptError(f"{slot.label}: holds the item {begun.name} instead")
        return StoreItem(begun, tally, self.prior)

    def prior(self, digest: str) -> Prior:
        if digest not in self._priors:
            node = self.location / "priors" / digest
            prior = prior_from_bytes(read_bytes(node, limits.MAX_PRIOR_BYTES), node)
            if not prior.digest.startswith(digest):
                raise CorruptError(f"{node}: holds another prior than its name says")
            self._priors[digest] = prior
        return self._priors[digest]

    def embed(self, prior: Prior) -> None:
        """Store a prior unless a sound copy is there. Workers that do so at once write the same bytes."""
        digest = prior.digest[:DIGEST_DIGITS]
        try:
            self.prior(digest)
        except CorruptError:
            write_bytes(self.location / "priors" / digest, prior_to_bytes(prior))
            self._priors[digest] = prior

    @contextmanager
    def job(self, settings: Mapping[str, Any], overwrite: bool) -> Iterator[Lease]:
        """Hold the store. Call ``start`` once the workers are known to reach it, and ``finish`` last."""
        self._refuse_foreign()
        with Lease(self.location) as lease:
            if is_store(self.location) and not overwrite:
                self._refuse_other_settings(settings)
            yield lease

    def start(self, settings: Mapping[str, Any], overwrite: bool) -> None:
        if is_store(self.location) and (overwrite or self.root()["settings"] != settings):
            self._write_root(None, None)  # If we die while deleting, the next job finishes it.
            for group in GROUPS:
                (self.location / group).clear()
        self._write_root(settings, None)
        for group in GROUPS:
            write_node(self.location / group, GROUP, {})

    def finish(self, settings: Mapping[str, Any]) -> None:
        """Record how many items there are, so that ``verify`` notices one that goes missing whole."""
        self._write_root(settings, len(self.keys()))

    def _write_root(self, settings: Mapping[str, Any] | None, items: int | None) -> None:
        record = {"version": VERSION, "parts": [*PARTS, "record"], "settings": settings, "items": items}
        write_node(self.location, GROUP, record)

    def _refuse_foreign(self) -> None:
        if self.location.exists():
            raise InputError(f"{self.location}: is a file, not a store; choose another name")
        if is_store(self.location):
            return
        ours = (LEASE_FILE, f"{LEASE_FILE}.__lock", "zarr.json.__lock")
        if any(name not in ours for name in self.location.children()) and not is_store(self.location):
            raise InputError(
                f"{self.location}: holds files but is not a rec-dist store, so it is left alone; "
                "choose another name"
            )

    def _refuse_other_settings(self, settings: Mapping[str, Any]) -> None:
        stored = self.root()["settings"]
        if stored is None or stored == settings or not self.keys():
            return
        changes = ", ".join(
            f"{key} was {stored.get(key, 'not set')}, is {settings.get(key, 'not set')}"
            for key in sorted({*stored, *settings})
            if stored.get(key) != settings.get(key)
        )
        raise InputError(
            f"{self.location}: was made with other settings ({changes}); "
            "repeat those, or use --overwrite to start again"
        )
