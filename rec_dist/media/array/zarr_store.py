"""Lets zarr-python read from a folder, or from a bucket through the same client as everything else."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from rec_dist.media.remote import Place, Remote


def read_only_store(place: Place) -> Store:
    return LocalStore(place, read_only=True) if isinstance(place, Path) else _RemoteStore(place)


class _RemoteStore(Store):
    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, remote: Remote) -> None:
        super().__init__(read_only=True)
        self._remote = remote

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RemoteStore) and other._remote == self._remote

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = await asyncio.to_thread(_read, self._remote / key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self._remote / key).exists)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self, *prefix: Any) -> AsyncIterator[str]:
        raise NotImplementedError("an array is read by the keys of its chunks")

    list_prefix = list_dir = list  # type: ignore[assignment]


def _read(remote: Remote, part: ByteRequest | None) -> bytes | None:
    if part is None:
        return remote.read()
    if isinstance(part, RangeByteRequest):
        # A shard's index may be at its start, and the shard may not be there.
        return remote.read_range(part.start, part.end) if part.start or remote.exists() else None
    if not remote.exists():
        return None
    size = remote.size()
    return remote.read_range(
        part.offset if isinstance(part, OffsetByteRequest) else max(size - part.suffix, 0), size
    )
