"""NIfTI volumes. The header is kept byte for byte, and with it the affine, the units and any extensions."""

import gzip
import io
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError, extra_module
from rec_dist.media import carried
from rec_dist.media.array.missing import packing
from rec_dist.media.array.read import ArraySource
from rec_dist.media.array.write import layout, parts, stored_packing
from rec_dist.media.base import Metadata, Opened, Reader, Wanted, pack_blob, reading, replacing, unpack_blob
from rec_dist.records import Region, Signal

_LABEL_INTENTS = (1002, 1003)
_MAX_HEADER_BYTES = 64 << 20


def _header(nibabel: Any, data: bytes) -> Any:
    """Without its extensions."""
    kind = nibabel.Nifti2Header if data[4:7] == b"n+2" else nibabel.Nifti1Header
    return kind(data[: kind.sizeof_hdr], check=False)


def open_nifti(path: Path, wanted: Wanted) -> Opened:
    nibabel = extra_module("nibabel", "medical", path)
    with reading(path, "NIfTI"):
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if zipped else path.open("rb") as file:
            header = _header(nibabel, file.read(nibabel.Nifti2Header.sizeof_hdr))
            if header["magic"].item() not in (b"n+1", b"n+2"):
                raise ValueError("it has no header of a single-file NIfTI")
            shape, dtype = header.get_data_shape(), header.get_data_dtype()
            offset = max(header.get_data_offset(), header.single_vox_offset)
            if offset > _MAX_HEADER_BYTES:
                raise ValueError("its header is impossibly long")
            file.seek(0)
            start = file.read(offset)
            if zipped:  # There is no seeking in it.
                voxels = np.ndarray(shape, dtype, file.read(), order="F")
            else:
                voxels = np.memmap(path, dtype, "r", offset, shape, "F")
        packed = packing(dict(zip(("scale_factor", "add_offset"), header.get_slope_inter(), strict=True)))
    metadata = Metadata({"packing": packed} if packed else {}, {"nifti": pack_blob(start)})
    source = ArraySource(voxels, str(path), "array", metadata)
    source.labels = int(header["intent_code"]) in _LABEL_INTENTS
    return source, "array"


def write_nifti(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    nibabel, (shape, dtype) = extra_module("nibabel", "medical", path), layout(signal, metadata, region)
    notes = carried.left_out(metadata)
    if "nifti" in metadata.blobs:
        start = unpack_blob(metadata.blobs["nifti"])
        if shape != signal.shape:
            start = (
                _cropped(_header(nibabel, start), shape, region) + start[_header(nibabel, start).sizeof_hdr :]
            )
    else:
        start, dtype = _new_header(nibabel, path, shape, dtype, metadata)
        notes.append("the source was no NIfTI, so voxels are of size 1 and have no orientation")
    with replacing(path) as temporary:
        plain = temporary.with_suffix(".plain")
        try:
            plain.write_bytes(start)
            for place, samples in parts(signal, metadata, read, tile_shape, region):
                np.memmap(plain, dtype, "r+", len(start), shape, "F")[place] = samples
            if path.suffix.lower() != ".gz":
                plain.replace(temporary)
                return notes
            with (
                plain.open("rb") as source,
                temporary.open("wb") as file,
                gzip.GzipFile("", "wb", 1, file) as target,
            ):
                shutil.copyfileobj(source, target)
        finally:
            plain.unlink(missing_ok=True)
    return notes


def _cropped(header: Any, shape: tuple[int, ...], region: Region) -> bytes:
    """Each voxel stays where it was in space and in time."""
    corner = [*(part.start for part in region), 0, 0, 0]
    sizes, shift = header["pixdim"].copy(), np.eye(4)
    shift[:3, 3] = corner[:3]
    if header["sform_code"]:
        header.set_sform(header.get_sform() @ shift, int(header["sform_code"]))
    if header["qform_code"]:
        header["qoffset_x"], header["qoffset_y"], header["qoffset_z"] = (header.get_qform() @ shift)[:3, 3]
    header["toffset"] += corner[3] * sizes[4]
    header.set_data_shape(shape)
    header["pixdim"] = sizes
    return bytes(header.binaryblock)


def _new_header(
    nibabel: Any, path: Path, shape: tuple[int, ...], dtype: np.dtype, metadata: Metadata
) -> tuple[bytes, np.dtype]:
    if len(shape) > 7:
        raise InputError(f"{path}: NIfTI has at most 7 axes; use .npy or .zarr")
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_dtype({"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype.name))
    header.set_data_shape(shape)
    header.set_slope_inter(*stored_packing(metadata) or (1, 0))
    header.write_to(stream := io.BytesIO())
    return stream.getvalue(), header.get_data_dtype()
