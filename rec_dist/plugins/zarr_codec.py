"""A Zarr v3 codec: ``zarr.create_array(..., serializer=RecCodec(max_error=0.01))``.

To write part of a chunk, Zarr decodes it, changes it and encodes it again, which would add to the old values'
errors each time. So the old code is kept, and what has changed is laid over it. ``docs/datasets.md`` has the
layout of a chunk.
"""

import asyncio
import math
import struct
import threading
import zlib
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer
from zarr.registry import register_codec

from rec_dist.errors import CorruptError, InputError
from rec_dist.kinds import DTYPES, KINDS

NAME = "rec_dist"
_LENGTHS = struct.Struct("<QQ")
_LAYERED = b"\xd2EL\x01"


class _Layer(NamedTuple):
    mask: bytes
    """The samples that it gives, as deflated bits. Empty for all of them."""
    code: bytes
    """A ``.rec`` file of the smallest box round those samples."""


_Origin = tuple[list[_Layer], np.ndarray]
"""A chunk's layers, and what they decode to."""


class _Decoded(np.ndarray):
    """A chunk whose copies remember their origin. Zarr changes such a copy, and shows none to users."""

    origin: _Origin | None = None

    def __array_finalize__(self, parent: Any) -> None:
        self.origin = getattr(parent, "origin", None)


_lock = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class RecCodec(ArrayBytesCodec):
    """Codes each chunk as a ``.rec`` file. The array's fill value, NaN and the infinities are kept exactly.

    Args:
        max_error: No value is off by more, however often its chunk is written to.
        relative_error: The same, as a share of the range of the values that are written to a chunk at once.
        effort: How long to search.
    """

    max_error: float | None = None
    relative_error: float | None = None
    effort: Literal["fast", "default", "best"] = "fast"

    is_fixed_size = False

    def __post_init__(self) -> None:
        from rec_dist.jobs.recipe import Recipe

        if self.max_error is None and self.relative_error is None:
            raise InputError("RecCodec needs a max_error or a relative_error")
        recipe = Recipe.of(**self._options)
        if recipe.max_errors:
            raise InputError("RecCodec takes one max_error, for its one array")
        for name in ("max_error", "relative_error"):  # As plain floats, which JSON can hold.
            object.__setattr__(self, name, getattr(recipe, name))

    @property
    def _options(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": NAME, "configuration": self._options}

    def validate(self, *, shape: tuple[int, ...], dtype: Any, chunk_grid: Any) -> None:
        native = dtype.to_native_dtype()
        if native.name not in (*DTYPES, "bool") or len(shape) > KINDS["array"].axes[-1]:
            raise InputError(
                f"RecCodec cannot code {native} of shape {shape}; it takes {KINDS['array'].layout}"
            )

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size depends on the values")

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        chunk = chunk_data.as_numpy_array()
        samples, origin = np.asarray(chunk).reshape(chunk_spec.shape or (1,)), getattr(chunk, "origin", None)
        return chunk_spec.prototype.buffer.from_bytes(
            await asyncio.to_thread(self._encode, samples, origin, chunk_spec)
        )

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        layers = _unpack(chunk_data.to_bytes())
        samples = await asyncio.to_thread(_decode, layers, chunk_spec)
        chunk = samples.view(_Decoded)
        chunk.origin = layers, samples
        return chunk_spec.prototype.nd_buffer.from_numpy_array(chunk)

    def _encode(self, samples: np.ndarray, origin: _Origin | None, spec: ArraySpec) -> bytes:
        from rec_dist.jobs.recipe import Recipe
        from rec_dist.pipelines.compression import encode_one
        from rec_dist.pipelines.workers import Workers

        fill = np.asarray(spec.fill_value, samples.dtype)
        layers, fresh = _standing(samples, origin, fill)
        if fresh.any():
            box = _box(fresh)
            recipe = Recipe.of(
                kind="array", fill_value=None if fill.dtype == bool else fill.item(), **self._options
            )
            with _lock:  # An encoder uses every core already, and much memory.
                _, code = encode_one(np.where(fresh[box], samples[box], fill), recipe, Workers(0))
            layers.append(
                _Layer(b"" if fresh.all() else zlib.compress(np.packbits(fresh).tobytes(), 9), code)
            )
        if len(layers) == 1 and not layers[0].mask:
            return layers[0].code
        data = _LAYERED + b"".join(_LENGTHS.pack(*map(len, layer)) + b"".join(layer) for layer in layers)
        return data + _checksum(data)


def _standing(
    samples: np.ndarray, origin: _Origin | None, fill: np.ndarray
) -> tuple[list[_Layer], np.ndarray]:
    """The old layers that still give some of these samples, and the samples that need a new one."""
    written, layers, fresh = _differ(samples, fill), [], np.ones(samples.shape, bool)
    if origin and origin[1].size == samples.size:
        layers, fresh = origin[0], _differ(samples, origin[1].reshape(samples.shape))
    if not (written & ~fresh).any():
        # Nothing old is left. What lies round the new values, as in a chunk at the edge, is the fill.
        fresh[...] = False
        if written.any():
            fresh[_box(written)] = True
        return [], fresh
    kept, covered = [], fresh.copy()
    for layer in reversed(layers):
        mask = _mask(layer, samples.shape)
        if (mask & ~covered).any():
            kept.append(layer)
        covered |= mask
    return kept[::-1], fresh


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray((one != other) & ((one == one) | (other == other)))  # NaN equals NaN here.


def _box(mask: np.ndarray) -> tuple[slice, ...]:
    axes = range(mask.ndim)
    used = (np.flatnonzero(mask.any(axis=tuple(other for other in axes if other != axis))) for axis in axes)
    return tuple(slice(places[0], places[-1] + 1) for places in used)


def _mask(layer: _Layer, shape: tuple[int, ...]) -> np.ndarray:
    if not layer.mask:
        return np.ones(shape, bool)
    size, inflater = math.prod(shape), zlib.decompressobj()
    try:
        packed = inflater.decompress(layer.mask, size // 8 + 2)
    except zlib.error:
        packed = b""
    if (
        not inflater.eof
        or len(packed) != -(-size // 8)
        or not (bits := np.unpackbits(np.frombuffer(packed, np.uint8), count=size)).any()
    ):
        raise CorruptError("a chunk is damaged (a layer's mask does not fit it)")
    return bits.astype(bool).reshape(shape)


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def _unpack(data: bytes) -> list[_Layer]:
    if not data.startswith(_LAYERED):
        return [_Layer(b"", data)]
    data, checksum = data[:-4], data[-4:]
    if checksum != _checksum(data):
        raise CorruptError("a chunk is damaged (its checksum does not match)")
    layers, start = [], len(_LAYERED)
    while start < len(data):
        middle = start + _LENGTHS.size
        lengths = _LENGTHS.unpack(data[start:middle]) if middle <= len(data) else (len(data), 0)
        if (start := middle + sum(lengths)) > len(data):
            raise CorruptError("a chunk is cut short or damaged")
        layers.append(_Layer(data[middle : middle + lengths[0]], data[middle + lengths[0] : start]))
    return layers


def _decode(layers: list[_Layer], spec: ArraySpec) -> np.ndarray:
    from rec_dist.pipelines.reading import Item
    from rec_dist.storage.rec import RecFile

    chunk = np.full(spec.shape, spec.fill_value, spec.dtype.to_native_dtype())
    samples = chunk.reshape(spec.shape or (1,))
    for layer in layers:
        mask, item = _mask(layer, samples.shape), Item(RecFile.from_bytes(layer.code, "a chunk"))
        box = _box(mask)
        if item.shape != mask[box].shape or item.dtype.name != samples.dtype.name:
            raise CorruptError(
                f"a chunk holds {item.dtype} of shape {item.shape}, which does not fit its array"
            )
        np.copyto(samples[box], item.read(), where=mask[box])
    return chunk


register_codec(NAME, RecCodec)  # For a checkout that is not installed, and so has no entry point.
