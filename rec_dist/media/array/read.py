"""Read arrays, in memory or on disk, a region at a time, as whichever kind the caller names."""

import json
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError
from rec_dist.kinds import KINDS, Kind
from rec_dist.limits import check_shape
from rec_dist.media.array.missing import declared_missing, numbers, packing, unmask
from rec_dist.media.base import (
    Metadata,
    Opened,
    Source,
    Wanted,
    pack_blob,
    reading,
)
from rec_dist.media.census import Census, with_peak
from rec_dist.media.remote import Place
from rec_dist.records import Region, Signal

_MAX_CHUNK_SAMPLES = 2**30


class ArraySource(Source):
    """Anything with a shape, a dtype and slicing. ``peak`` is for pixels that do not fill their type."""

    def __init__(
        self,
        array: Any,
        name: str,
        kind: Kind,
        metadata: Metadata = Metadata(),  # noqa: B008 (it is frozen)
        notes: Sequence[str] = (),
        peak: float | None = None,
        fills: Sequence[float] = (),
    ) -> None:
        self._array, self._name, self._kind, self._peak, self.notes = array, name, kind, peak, notes
        shape, dtype = tuple(array.shape), np.dtype(array.dtype)
        self.fills, self.exact = tuple(fills), dtype.kind == "b"
        if not _fits(kind, shape, dtype):
            raise InputError(f"{name}: {dtype} of shape {shape} is no {kind}, which is {KINDS[kind].layout}")
        if 0 in shape:
            raise InputError(f"{name}: is empty (shape {shape})")
        channel_axis = KINDS[kind].axes[0] - 1 if KINDS[kind].optional_channel_axis else None
        self._shape = (*shape, 1) if len(shape) == channel_axis else shape
        check_shape(kind, self._shape, name)
        own = "uint8" if self.exact else dtype.name
        self._dtype = np.dtype(own if own in KINDS[kind].dtypes else np.float32)
        chunks = getattr(array, "chunks", None)
        if isinstance(chunks, tuple | list) and chunks:  # Dask lists every chunk's length.
            self.chunks = [max(int(np.max(lengths)), 1) for lengths in chunks]
        fields = dict(metadata.fields)
        if dtype != self._dtype:
            fields["dtype"] = dtype.str
        if channel_axis and shape[channel_axis:] == (1,):
            fields["channel_axis"] = True
        self.metadata = Metadata(fields, metadata.blobs)

    @property
    def outline(self) -> Signal:
        alpha = self._kind == "image" and self._shape[2] in (2, 4) and "cmyk" not in self.metadata.fields
        peak = KINDS[self._kind].peak or 1.0
        if self._kind != "array" and self._dtype.kind != "f":
            peak = self._peak or np.iinfo(self._dtype).max
        return Signal(self._kind, self._shape, self._dtype.name, float(peak), alpha)

    @cached_property
    def signal(self) -> Signal:  # type: ignore[override]
        measured = self._kind == "array" or (self._kind == "image" and self._dtype.kind == "f")
        return with_peak(self.outline, Census(self).findings().bounds) if measured else self.outline

    def read(self, region: Region) -> np.ndarray:
        axes = len(self._array.shape)
        with reading(self._name, "an array"):
            stored = np.asarray(self._array[region[:axes]])
        if not np.can_cast(stored.dtype, self._array.dtype, "same_kind"):
            raise InputError(
                f"{self._name}: says that it holds {self._array.dtype}, but gives {stored.dtype}; "
                "read it into a NumPy array, or pass its file"
            )
        samples = np.array(stored, self._dtype, order="C")
        if self._kind == "audio" and stored.dtype.kind == "i":
            samples /= -float(np.iinfo(stored.dtype).min)
        return samples if axes == len(self._shape) else samples[..., None]

    def close(self) -> None:
        if hasattr(self._array, "close"):
            self._array.close()


def _fits(kind: Kind, shape: tuple[int, ...], dtype: np.dtype) -> bool:
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        return False
    floats, pixels = dtype.kind == "f", dtype.name in ("uint8", "uint16")
    return {
        "image": (floats or pixels) and (len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4)),
        "video": pixels and len(shape) == 4 and shape[3] == 3,
        "audio": (floats or dtype.name in ("int16", "int32")) and len(shape) in (1, 2),
        "protein": floats and shape[1:] == (3,),
        "array": len(shape) in KINDS["array"].axes,
    }[kind]


class NpyFile:
    """A ``.npy`` file, mapped afresh for each read so that the pages read earlier leave memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with reading(path, "a NumPy array"):
            mapped = np.lib.format.open_memmap(path, mode="r")
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.lib.format.open_memmap(self._path, mode="r")[region]


def attribute_blobs(name: str, attributes: Mapping[str, Any]) -> dict[str, bytes]:
    """``attributes`` as a blob of JSON, which unlike a field may be large, or hold NaN."""
    text = json.dumps(attributes, separators=(",", ":"), default=lambda value: np.asarray(value).tolist())
    return {name: pack_blob(text.encode())} if attributes else {}


def check_chunks(path: object, chunks: Sequence[int]) -> None:
    """A compressed chunk is unpacked whole, however little of it is wanted."""
    if math.prod(chunks) > _MAX_CHUNK_SAMPLES:
        raise InputError(f"{path}: has chunks over the limit of {_MAX_CHUNK_SAMPLES:,} samples")


def open_zarr(path: Place) -> tuple[Any, Metadata]:
    import zarr

    from rec_dist.media.array.zarr_store import read_only_store

    with reading(path, "a Zarr array"):
        array = zarr.open_array(read_only_store(path), mode="r")
        codecs = [getattr(codec, "codec_id", "") for codec in (*array.filters, *array.compressors)]
        if "pickle" in codecs:
            raise InputError(f"{path}: its chunks are pickled, and reading them could run any code")
        check_chunks(path, array.chunks)
        layout: dict[str, Any] = {"chunks": array.chunks, "format": array.metadata.zarr_format}
        if names := getattr(array.metadata, "dimension_names", None):
            layout["dimension_names"] = names
        if array.fill_value is None or array.fill_value != 0:
            layout["fill_value"] = array.fill_value
        blobs = attribute_blobs("zarr", layout) | attribute_blobs("attributes", array.attrs.asdict())
    return array, Metadata({}, blobs)


def open_array(array: Any, name: str, metadata: Metadata, wanted: Wanted) -> Opened:
    kind, frames, sample_rate = wanted.kind or "array", wanted.frames, wanted.sample_rate
    if frames is not None:
        if kind != "video":
            raise InputError(f"{name}: frames can be selected only from a video")
        array = array[(frames,)]
    if kind == "audio" and sample_rate is not None:
        if not 0 < sample_rate < 2**31 or sample_rate != int(sample_rate):
            raise InputError(f"{name}: the sample rate must be a positive whole number, not {sample_rate}")
        metadata = Metadata({"rate": int(sample_rate)}, metadata.blobs)
    attributes = getattr(array, "attrs", None)
    fills, valid_range = declared_missing(attributes if isinstance(attributes, Mapping) else {})
    if isinstance(array, np.ma.MaskedArray):
        array, fills = unmask(array, name, kind)
        if fills:
            metadata = Metadata({**metadata.fields, "masked": fills[0]}, metadata.blobs)
    elif hasattr(array, "store_path"):  # Of Zarr, whose fill value of 0 is only a default.
        fills += [fill for fill in numbers(array.fill_value) if fill]
    if kind == "array" and isinstance(attributes, Mapping) and (packed := packing(attributes)):
        metadata = Metadata({**metadata.fields, "packing": packed}, metadata.blobs)
    described = "attributes" not in metadata.blobs and (attributes or len(getattr(array, "coords", ())))
    notes = ["its attributes and coordinates are not kept; pass its file, or an xarray Dataset"] * bool(
        described
    )
    source = ArraySource(array, name, kind, metadata, notes, fills=fills if kind != "audio" else ())
    source.valid_range = valid_range
    return source, kind
