"""Read arrays, in memory or on disk, a region at a time, as whichever kind the caller names."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError
from rec_dist.kinds import KINDS, Kind
from rec_dist.limits import check_shape
from rec_dist.media.base import (
    Metadata,
    Opened,
    Source,
    Wanted,
    full_region,
    pack_blob,
    reading,
    spans,
)
from rec_dist.records import Region, Signal

_SCAN_SAMPLES = 1 << 22
_MAX_CHUNK_SAMPLES = 2**30


def blocks(region: Region, block_shape: Sequence[int]) -> Iterator[Region]:
    """``region``, cut on a grid along every axis."""
    return itertools.product(*map(spans, region, block_shape))


def float_image_peak(low: float, high: float, alpha: bool) -> float:
    """1 for a picture on the usual scale, or with opacity, which is on that scale; else its range."""
    return 1.0 if alpha or low == high or (low >= 0 and 0.25 <= high <= 1) else high - low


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
    ) -> None:
        self._array, self._name, self._kind, self._peak, self.notes = array, name, kind, peak, notes
        shape, dtype = tuple(array.shape), np.dtype(array.dtype)
        if not _fits(kind, shape, dtype):
            raise InputError(f"{name}: {dtype} of shape {shape} is no {kind}, which is {KINDS[kind].layout}")
        if 0 in shape:
            raise InputError(f"{name}: is empty (shape {shape})")
        channel_axis = KINDS[kind].axes[0] - 1 if KINDS[kind].optional_channel_axis else None
        self._shape = (*shape, 1) if len(shape) == channel_axis else shape
        check_shape(kind, self._shape, name)
        self._dtype = np.dtype(dtype.name if dtype.name in KINDS[kind].dtypes else np.float32)
        fields = dict(metadata.fields)
        if dtype != self._dtype:
            fields["dtype"] = dtype.str
        if channel_axis and shape[channel_axis:] == (1,):
            fields["channel_axis"] = True
        self.metadata = Metadata(fields, metadata.blobs)

    @cached_property
    def signal(self) -> Signal:  # type: ignore[override]
        alpha = self._kind == "image" and self._shape[2] in (2, 4) and "cmyk" not in self.metadata.fields
        if fixed := KINDS[self._kind].peak:
            peak = fixed
        elif self._kind == "array":
            low, high = self._finite_range()
            peak = min(high - low, np.finfo(float).max) or 1
        elif self._dtype.kind == "f":
            peak = float_image_peak(*self._finite_range(), alpha)
        else:
            peak = self._peak or np.iinfo(self._dtype).max
        return Signal(self._kind, self._shape, self._dtype.name, float(peak), alpha)

    def read(self, region: Region) -> np.ndarray:
        axes = len(self._array.shape)
        with reading(self._name, "an array"):
            stored = np.asarray(self._array[region[:axes]])
        samples = np.array(stored, self._dtype, order="C")
        if self._kind == "audio" and stored.dtype.kind == "i":
            samples /= -float(np.iinfo(stored.dtype).min)
        return samples if axes == len(self._shape) else samples[..., None]

    def close(self) -> None:
        if hasattr(self._array, "close"):
            self._array.close()

    def _finite_range(self) -> tuple[float, float]:
        """Found block by block, in whole chunks where the array has them."""
        block = list(getattr(self._array, "chunks", None) or [1] * len(self._shape))
        block += [1] * (len(self._shape) - len(block))
        for axis in reversed(range(len(block))):
            block[axis] = min(block[axis] * max(_SCAN_SAMPLES // math.prod(block), 1), self._shape[axis])
        ends = []
        for part in blocks(full_region(self._shape), block):
            samples = self.read(part)
            finite = samples[np.isfinite(samples)] if self._dtype.kind == "f" else samples
            if finite.size:
                ends += [finite.min().item(), finite.max().item()]
        return (min(ends), max(ends)) if ends else (0, 0)


def _fits(kind: Kind, shape: tuple[int, ...], dtype: np.dtype) -> bool:
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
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


def check_chunks(path: Path, chunks: Sequence[int]) -> None:
    """A compressed chunk is unpacked whole, however little of it is wanted."""
    if math.prod(chunks) > _MAX_CHUNK_SAMPLES:
        raise InputError(f"{path}: has chunks over the limit of {_MAX_CHUNK_SAMPLES:,} samples")


def open_zarr(path: Path) -> tuple[Any, Metadata]:
    import zarr

    with reading(path, "a Zarr array"):
        array = zarr.open_array(zarr.storage.LocalStore(path, read_only=True), mode="r")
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
    return ArraySource(array, name, kind, metadata), kind
