"""Write decoded samples to the format that a file's name asks for, a part at a time and atomically."""

import os
from pathlib import Path

import numpy as np

from rec_dist.errors import CorruptError, InputError, RecDistError
from rec_dist.media.array.write import as_array, stored_attributes, stored_packing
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
            if "cmyk" in metadata.fields or "tiff" in metadata.blobs or np.dtype(signal.dtype).kind == "f":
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
        notes = _left_out(metadata, writer)
        return [*load(writer)(path, signal, metadata, read, tile_shape, region), *notes]
    except RecDistError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        # Metadata comes out of a container, where anything may have been put.
        raise CorruptError(f"{path}: cannot be written from what is stored: {first_line(error)}") from error


def _left_out(metadata: Metadata, writer: str) -> list[str]:
    """Notes on what arrays carry, which the writers of other formats know nothing of."""
    as_zarr, as_nifti = (writer == find_writer(name, "array") for name in ("a.zarr", "a.nii"))
    notes, layout = [], stored_attributes(metadata, "zarr")
    if not as_zarr and (layout.get("dimension_names") or layout.get("fill_value")):
        notes.append("this format has no place for the names of the axes or the fill value; .zarr has")
    if "nifti" in metadata.blobs and not as_nifti:
        notes.append("this format has no place for the NIfTI header and its affine; .nii has")
    if "dataset" in metadata.blobs:
        notes.append("the dataset's coordinates and attributes are not written; .nc keeps them")
    if "masked" in metadata.fields:
        notes.append(f"the mask is not written; masked values are {metadata.fields['masked']}")
    if (
        (packed := stored_packing(metadata))
        and not as_nifti
        and not (as_zarr and "attributes" in metadata.blobs)
    ):
        notes.append(
            "the values are packed: multiply by {:.9g} and add {:.9g} for their unit".format(*packed)
        )
    return notes
