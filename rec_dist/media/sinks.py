"""Write decoded samples to the format that a file's name asks for, a part at a time and atomically."""

import os
from pathlib import Path

import numpy as np

from rec_dist.errors import CorruptError, InputError, RecDistError
from rec_dist.media.array.write import as_array, stored_packing
from rec_dist.media.base import Metadata, Reader, first_line, full_region, region_shape
from rec_dist.media.formats import find_writer, load, written_suffixes
from rec_dist.records import Region, Signal

__all__ = ["as_array", "default_suffix", "write"]


def default_suffix(signal: Signal, metadata: Metadata) -> str:
    """Of a format that holds the samples and the metadata without further loss."""
    if "zarr" in metadata.blobs:
        return ".zarr"
    if "nifti" in metadata.blobs:
        return ".nii.gz"
    match signal.kind:
        case "image":
            if "cmyk" in metadata.fields or np.dtype(signal.dtype).kind == "f":
                return ".tif"
            return ".png"
        case "video":
            return ".mkv"
        case "audio" if "rate" in metadata.fields:
            return ".wav"
        case "protein" if "residues" in metadata.blobs:
            return ".cif" if "cif" in metadata.fields else ".pdb"
    return ".tif" if "tiff" in metadata.blobs else ".npy"


def write(
    path: str | os.PathLike[str],
    signal: Signal,
    metadata: Metadata,
    read: Reader,
    tile_shape: tuple[int, ...],
    region: Region | None = None,
) -> list[str]:
    """Write ``region`` of an item, or all of it, and return notes on what the format could not hold.

    ``read`` is asked for regions of the whole item that are cut on the grid of ``tile_shape``, so that no
    tile is needed twice.
    """
    path, region = Path(path), full_region(signal.shape, region)
    if 0 in region_shape(region):
        raise InputError(f"{path}: the selected region is empty")
    if not (writer := find_writer(path.name, signal.kind)):
        *others, last = written_suffixes(signal.kind)
        raise InputError(f"{path}: an array can be written as {', '.join(others)} or {last}")
    try:
        notes = list(load(writer)(path, signal, metadata, read, tile_shape, region))
    except RecDistError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        # Metadata comes out of a container, where anything may have been put.
        raise CorruptError(f"{path}: cannot be written from what is stored: {first_line(error)}") from error
    return notes + _left_out(metadata, writer)


def _left_out(metadata: Metadata, writer: str) -> list[str]:
    """Notes on what arrays carry, which the writers of other formats know nothing of."""
    homes = {
        ("attributes", "zarr"): ("the attributes, chunks and names of the axes", ".zarr"),
        ("nifti",): ("the NIfTI header and its affine", ".nii"),
        ("dataset",): ("the dataset's coordinates and attributes", ".nc"),
    }
    kept = {
        blob
        for blobs, (_, home) in homes.items()
        if find_writer("a" + home, "array") == writer
        for blob in blobs
    }
    notes = [
        f"{what} are not written; {home} keeps them"
        for blobs, (what, home) in homes.items()
        if set(blobs) & set(metadata.blobs) - kept
    ]
    if "masked" in metadata.fields:
        notes.append(f"the mask is not written; masked values are {metadata.fields['masked']}")
    if (packed := stored_packing(metadata)) and "nifti" not in kept and not kept & set(metadata.blobs):
        notes.append(
            "the values are packed: multiply by {:.9g} and add {:.9g} for their unit".format(*packed)
        )
    return notes
