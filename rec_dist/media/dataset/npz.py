"""NumPy's ``.npz``: a zip archive of ``.npy`` files."""

import posixpath
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError
from rec_dist.media.base import replacing
from rec_dist.media.dataset.model import Dataset, Description, Group, Pieces, Variable, as_text, lost_parts
from rec_dist.media.remote import Place, RangedArray, open_file, read_npy_header

_LOCAL_HEADER = struct.Struct("<26xHH")
"""Of a member, with the lengths of its name and of its extra field, which come before its content."""
_SMALL_BYTES = 16 << 20


def open_dataset(place: Place) -> Dataset:
    return _Archive(place)


class _Archive:
    def __init__(self, place: Place) -> None:
        self._place, self._file = place, open_file(place)
        self._zip = zipfile.ZipFile(self._file)

    def describe(self, notes: list[str]) -> Description:
        variables, folders = [], {""}
        for member in self._zip.infolist():
            if not member.filename.endswith(".npy"):
                notes.append(f"{member.filename} is not kept: it is no array")
                continue
            with self._zip.open(member) as file:
                shape, _, dtype = read_npy_header(file)
            layout = {"compressed": member.compress_type != zipfile.ZIP_STORED}
            variables.append(Variable(member.filename.removesuffix(".npy"), dtype, shape, layout=layout))
            folder = member.filename
            while (folder := posixpath.dirname(folder)) not in folders:
                folders.add(folder)
        return Description("npz", [Group(folder) for folder in sorted(folders)], variables)

    def array(self, path: str) -> Any:
        """A compressed member can only be read whole. So is a small one, which checks its checksum."""
        member = self._zip.getinfo(f"{path}.npy")
        if member.compress_type != zipfile.ZIP_STORED or member.file_size <= _SMALL_BYTES:
            with self._zip.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)
        self._file.seek(member.header_offset)
        self._file.seek(sum(_LOCAL_HEADER.unpack(self._file.read(_LOCAL_HEADER.size))), 1)
        return RangedArray(self._place, self._file)

    def close(self) -> None:
        self._zip.close()
        self._file.close()


def write_dataset(path: Path, description: Description, pieces: Pieces) -> list[str]:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        scratch = temporary.with_suffix(".npy")
        try:
            for variable in description.variables:
                if variable.values is None:
                    np.lib.format.open_memmap(scratch, "w+", variable.dtype, variable.shape)
                    for region, values in pieces(variable):
                        np.lib.format.open_memmap(scratch, "r+")[region] = values
                else:
                    np.save(scratch, _without_objects(path, variable.path, variable.values))
                method = zipfile.ZIP_DEFLATED if variable.layout.get("compressed") else zipfile.ZIP_STORED
                archive.write(scratch, f"{variable.path}.npy", method)
        finally:
            scratch.unlink(missing_ok=True)
    described = any(group.attributes for group in description.groups) or any(
        variable.attributes or variable.dimensions for variable in description.variables
    )
    note = (
        "only the stored values are written; .nc, .h5 and .zarr keep attributes, packing and dimensions too"
    )
    return lost_parts(description, "npz") + [note] * described


def _without_objects(path: Path, name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values
    if not all(isinstance(part, str | bytes) for part in values.flat):
        raise InputError(f"{path}: could hold {name} only as a pickle; write .nc or .h5")
    return np.array([as_text(part) for part in values.flat], str).reshape(values.shape)
