"""Write samples of any kind as ``.npy`` or Zarr, a tile at a time."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.kinds import KINDS
from rec_dist.media import carried, palette
from rec_dist.media.array.missing import is_mark
from rec_dist.media.base import Metadata, Reader, blocks, region_shape, replacing, unpack_blob
from rec_dist.media.detect import is_zarr_array
from rec_dist.records import Region, Signal

_BLOCK_SAMPLES = 1 << 23
_DTYPES = ["|b1", "|i1", *(f"{order}{kind}{size}" for order in "<>" for kind in "iuf" for size in (2, 4, 8))]


def as_array(samples: np.ndarray, signal: Signal, metadata: Metadata) -> np.ndarray:
    """Decoded samples as their owner had them: in their own dtype, and one channel without an axis."""
    if "palette" in metadata.blobs:
        return palette.colours(samples, metadata)
    if (
        KINDS[signal.kind].optional_channel_axis
        and signal.shape[-1] == 1
        and "channel_axis" not in metadata.fields
    ):
        samples = samples[..., 0]
    if (stated := metadata.fields.get("dtype")) is not None:
        if stated not in _DTYPES:
            raise CorruptError("the stored metadata names an unknown dtype")
        if signal.kind == "audio" and np.dtype(stated).kind == "i":
            bounds = np.iinfo(stated)
            samples = np.rint(samples.astype(np.float64) * -bounds.min).clip(bounds.min, bounds.max)
        samples = samples.astype(stated)
    if (mark := metadata.fields.get("masked")) is None:
        return samples
    try:
        return np.ma.MaskedArray(samples, is_mark(samples, mark), fill_value=mark)
    except (TypeError, OverflowError):
        raise CorruptError("the stored metadata names an impossible value for the mask") from None


def stored_packing(metadata: Metadata) -> tuple[float, float] | None:
    """The scale and the offset that turn the samples into physical values."""
    match metadata.fields.get("packing"):
        case [float(scale), float(offset)] if scale:
            return scale, offset
    return None


def stored_attributes(metadata: Metadata, name: str) -> dict[str, Any]:
    return dict(json.loads(unpack_blob(metadata.blobs[name]))) if name in metadata.blobs else {}


def layout(signal: Signal, metadata: Metadata, region: Region) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and dtype of ``region`` after ``as_array``."""
    shape = region_shape(region)
    sample = as_array(np.zeros((1,) * len(shape), signal.dtype), signal, metadata)
    if "palette" in metadata.blobs:
        return (*shape[:2], sample.shape[2]), sample.dtype
    return shape[: sample.ndim], sample.dtype


def parts(
    signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> Iterator[tuple[Region, np.ndarray]]:
    """Blocks of whole tiles, several at once so that workers can share them, and where each one goes."""
    block = list(tile_shape)
    for axis in reversed(range(len(block))):
        tiles = -(-signal.shape[axis] // block[axis])
        block[axis] *= min(max(_BLOCK_SAMPLES // math.prod(block), 1), tiles)
    for part in blocks(region, block):
        samples = np.asarray(as_array(read(part), signal, metadata))
        place = [slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, region, strict=True)]
        yield tuple(place[: 2 if "palette" in metadata.blobs else samples.ndim]), samples


def fill(
    path: Path, offset: int, shape: tuple[int, ...], pieces: Iterator[tuple[Region, np.ndarray]]
) -> None:
    for place, samples in pieces:
        # Mapped afresh each time, so that the pages written earlier leave this process's memory.
        mapped = np.memmap(path, samples.dtype, "r+", offset, shape)
        mapped[place] = samples
        mapped.flush()


def write_npy(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    shape, dtype = layout(signal, metadata, region)
    with replacing(path) as temporary:
        offset = np.lib.format.open_memmap(temporary, "w+", dtype, shape).offset
        fill(temporary, offset, shape, parts(signal, metadata, read, tile_shape, region))
    return carried.left_out(metadata)


def write_zarr(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    import zarr

    if path.is_dir() and any(path.iterdir()) and not is_zarr_array(path):
        raise InputError(
            f"{path}: is a folder that holds something other than a Zarr array; choose another name"
        )
    shape, dtype = layout(signal, metadata, region)
    stored = stored_attributes(metadata, "zarr")
    chunks = stored.get(
        "chunks", (*tile_shape[:2], 4) if "palette" in metadata.blobs else tile_shape[: len(shape)]
    )
    with replacing(path) as temporary:
        array = zarr.create_array(
            zarr.storage.LocalStore(temporary),
            shape=shape,
            dtype=dtype,
            chunks=tuple(min(chunk, size) for chunk, size in zip(chunks, shape, strict=True)),
            fill_value=stored.get("fill_value", 0),
            zarr_format=stored.get("format", 3),
            dimension_names=stored.get("dimension_names"),
            attributes=stored_attributes(metadata, "attributes"),
        )
        for place, samples in parts(signal, metadata, read, tile_shape, region):
            array[place] = samples
    return carried.left_out(metadata, [carried.ATTRIBUTES])
