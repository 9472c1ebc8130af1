"""What every dataset comes down to, and how all of it but the coded values is stored."""

import base64
import json
import math
import posixpath
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol

import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.kinds import KINDS
from rec_dist.media.base import MAX_UNPACKED_BYTES, first_line, pack_blob, unpack_blob
from rec_dist.records import Region

DESCRIPTION = ".dataset"
"""The last part of the name of the item that describes a dataset. Its variables are the items beside it."""
BLOB = "dataset"
_VERSION = 1


@dataclass(frozen=True)
class Variable:
    path: str
    """Below the root, without a leading slash."""
    dtype: np.dtype
    """``object`` for text, or rows, of any length."""
    shape: tuple[int, ...]
    dimensions: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    """As NetCDF has them, whatever the source: a fill value is ``_FillValue``, and a number."""
    layout: Mapping[str, Any] = field(default_factory=dict)
    """``chunks``, ``compressed``, ``fill_value``, and whatever only the source's own format can use."""
    exact: bool = False
    """Whether it is no data to approximate, but a coordinate, a flag or the like."""
    values: np.ndarray | None = None
    """Of a variable that is no item, but is carried in the description."""

    @property
    def group(self) -> str:
        return posixpath.dirname(self.path)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def can_be_coded(self) -> bool:
        numbers = self.dtype.kind in "biuf" and self.dtype.itemsize <= 8
        return numbers and len(self.shape) in KINDS["array"].axes and 0 not in self.shape


@dataclass(frozen=True)
class Group:
    path: str
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dimensions: Mapping[str, int] = field(default_factory=dict)
    unlimited: Sequence[str] = ()


@dataclass(frozen=True)
class Description:
    format: str
    """The name of a row of ``formats``."""
    groups: Sequence[Group]
    """Each after its parent, so the root is first."""
    variables: Sequence[Variable]
    layout: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    """Of the source's file."""

    def with_only(self, path: str) -> "Description":
        """One variable, with what is no data in its group and above, and shares its dimensions."""
        (chosen,) = (variable for variable in self.variables if variable.path == path)
        groups = [group for group in self.groups if not group.path or path.startswith(f"{group.path}/")]

        def belongs(other: Variable) -> bool:
            related = not other.dimensions or set(other.dimensions) & set(chosen.dimensions or ())
            return other.exact and bool(related) and any(other.group == group.path for group in groups)

        kept = [variable for variable in self.variables if variable is chosen or belongs(variable)]
        return replace(self, groups=groups, variables=kept, layout={**self.layout, "links": {}})

    def named_dimensions(self) -> dict[str, tuple[str, ...]]:
        """Names for every variable's axes. In one group, a name stands for one length."""
        lengths = {
            (group.path, name): size for group in self.groups for name, size in group.dimensions.items()
        }
        named = {}
        for variable in self.variables:
            names: list[str] = []
            for axis, size in enumerate(variable.shape):
                own = variable.dimensions[axis] if variable.dimensions else ""
                name, tries = own or "dim_0", 0
                while lengths.setdefault((variable.group, name), size) != size or (not own and name in names):
                    name, tries = f"{own or 'dim'}_{tries + 1}", tries + 1
                names.append(name)
            named[variable.path] = tuple(names)
        return named

    def pack(self) -> bytes:
        parts = {"groups": list(map(_record, self.groups)), "variables": list(map(_record, self.variables))}
        document = {**_record(replace(self, groups=(), variables=())), **parts, "version": _VERSION}
        text = json.dumps(document, separators=(",", ":")).encode()
        if len(text) >= MAX_UNPACKED_BYTES:
            raise InputError(
                f"its attributes, text and other uncoded parts are over {MAX_UNPACKED_BYTES >> 20} MiB"
            )
        return pack_blob(text)

    @classmethod
    def unpack(cls, blob: bytes, label: object) -> "Description":
        try:
            document = json.loads(unpack_blob(blob))
            if document.pop("version") != _VERSION:
                raise ValueError("it needs a newer rec-dist")
            groups = [Group(**_fields(record)) for record in document.pop("groups")]
            variables = [Variable(**_fields(record)) for record in document.pop("variables")]
            description = cls(groups=groups, variables=variables, **_fields(document))
            description.check()
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError) as error:
            raise CorruptError(
                f"{label}: the dataset's description cannot be read: {first_line(error)}"
            ) from error
        return description

    def check(self) -> None:
        """Raise ``ValueError`` unless it is a tree whose paths stay below its root."""
        if not self.groups or self.groups[0].path:
            raise ValueError("it has no root")
        known = {""}
        nodes: list[Group | Variable] = [*self.groups[1:], *self.variables]
        for node in nodes:
            if not is_safe_path(node.path) or posixpath.dirname(node.path) not in known or node.path in known:
                raise ValueError(f"{node.path!r} is no possible name")
            if isinstance(node, Group):
                known.add(node.path)
        for variable in self.variables:
            shape, values = variable.shape, variable.values
            if len(variable.dimensions or shape) != len(shape) or (
                values is not None and values.shape != shape
            ):
                raise ValueError(f"{variable.path} does not fit its shape")


def is_description(name: str) -> bool:
    return name.rpartition("/")[2] == DESCRIPTION


def is_safe_path(path: str) -> bool:
    return not {"", ".", "..", DESCRIPTION} & set(path.replace("\\", "/").split("/")) and "\0" not in path


class Dataset(Protocol):
    """An open file. A format's module has ``open_dataset(place)``, and ``write_dataset`` as a ``Writer``."""

    def describe(self, notes: list[str]) -> Description:
        """Without any values. What cannot be kept is said in ``notes``."""

    def array(self, path: str) -> Any:
        """A variable's values as they are stored, with a shape, a dtype and slicing."""

    def close(self) -> None: ...


Pieces = Callable[[Variable], Iterator[tuple[Region, np.ndarray]]]
"""A variable's values, a block at a time. Writers ask for the variables in order, and once."""
Writer = Callable[[Any, Description, Pieces], list[str]]
"""From a path and a dataset to notes on what the format could not hold."""


def _record(node: Any) -> dict[str, Any]:
    return {own.name: to_json(getattr(node, own.name)) for own in fields(node)}


def _fields(record: Mapping[str, Any]) -> dict[str, Any]:
    return {name: from_json(value) for name, value in record.items()}


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def to_json(value: Any) -> Any:
    """So that ``from_json`` gives it back with its type. Raises ``TypeError`` for what has no such form."""
    if isinstance(value, np.generic):
        return {"scalar": to_json(np.asarray(value))}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OT":
            return {"objects": [list(value.shape), [to_json(part) for part in value.reshape(-1).tolist()]]}
        if value.dtype.hasobject:
            raise TypeError("records that hold text of any length, or references")
        return {"array": [to_json(value.dtype), list(value.shape), _text(value.tobytes())]}
    if isinstance(value, np.dtype):
        plain = np.dtype(object) if value.kind in "OT" else np.lib.format.drop_metadata(value)
        return {"dtype": to_json(np.lib.format.dtype_to_descr(plain))}
    if isinstance(value, bytes):
        return {"bytes": _text(value)}
    if isinstance(value, Mapping):
        return {"mapping": {str(name): to_json(part) for name, part in value.items()}}
    if isinstance(value, list | tuple):
        parts = [to_json(part) for part in value]
        return {"tuple": parts} if isinstance(value, tuple) else parts
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"values of type {type(value).__name__}")


def from_json(value: Any) -> Any:
    match value:
        case list():
            return [from_json(part) for part in value]
        case {"scalar": array}:
            return from_json(array)[()]
        case {"objects": [shape, parts]} if math.prod(shape) == len(parts):
            return np.fromiter(map(from_json, parts), object, len(parts)).reshape(shape)
        case {"array": [dtype, shape, data]}:
            return np.frombuffer(base64.b64decode(data), from_json(dtype)).reshape(shape).copy()
        case {"dtype": description}:
            return np.lib.format.descr_to_dtype(from_json(description))
        case {"bytes": data}:
            return base64.b64decode(data)
        case {"mapping": parts}:
            return {name: from_json(part) for name, part in parts.items()}
        case {"tuple": parts}:
            return tuple(map(from_json, parts))
        case dict():
            raise ValueError("a value is of an unknown type")
    return value


def plain_json(value: Any) -> Any:
    """For formats whose attributes are JSON: numbers lose their width, and bytes become text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "Mmc" else value.tolist()
    if isinstance(value, Mapping):
        return {name: plain_json(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(part) for part in value]
    return as_text(value) if isinstance(value, bytes) else value


def as_text(value: str | bytes) -> str:
    """Old files are in Latin-1, and any bytes are that."""
    try:
        return value.decode() if isinstance(value, bytes) else str(value)
    except UnicodeDecodeError as error:
        return error.object.decode("latin-1")


def flat_attributes(attributes: Mapping[str, Any], owner: str, notes: list[str]) -> dict[str, Any]:
    """For formats whose attributes are text or arrays of numbers. Anything else becomes JSON text."""
    flat: dict[str, Any] = {}
    for name, value in attributes.items():
        parts = value if isinstance(value, list | tuple) else [value]
        numeric = all(
            isinstance(part, int | float | np.number) and not isinstance(part, bool) for part in parts
        )
        if isinstance(value, np.ndarray | np.generic | str | bytes):
            flat[name] = value
        elif parts and all(isinstance(part, str) for part in parts):
            flat[name] = list(parts)
        elif numeric and np.asarray(value).dtype != object:
            flat[name] = np.asarray(value)[()]
        else:
            flat[name] = json.dumps(plain_json(value))
            notes.append(f"the attribute {name} of {owner or 'the root'} is written as JSON text")
    return flat


def lost_parts(description: Description, own_format: str) -> list[str]:
    """Notes on what only the source's own format can hold."""
    parts = () if description.format == own_format else ("links", "files")
    return [
        f"these {part} are not written, since only the source's format holds them: {', '.join(found)}"
        for part in parts
        if (found := description.layout.get(part))
    ]
