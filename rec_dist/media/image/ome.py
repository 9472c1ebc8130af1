"""OME-TIFF: which files make up a set, and its XML for the one file that is written."""

import math
import mmap
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.dom import minidom
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

import numpy as np

from rec_dist.errors import CorruptError
from rec_dist.media.image import ifd

_SUFFIXES = (".tif", ".tiff", ".tf2", ".tf8", ".btf")
_DESCRIPTION = 270
_PLANE_AXES = "ZCT"
_ROOT_UUID = re.compile(r"(<(?:\w+:)?OME\b[^<>]*?)\sUUID=(?:\"[^\"]*\"|'[^']*')")
_SCALE = re.compile(r"(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")
_MICROMETRES = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_TYPES = {"float32": "float", "float64": "double"}


@dataclass(frozen=True)
class FileSet:
    """The files that one OME-XML document describes."""

    xml: str
    """Empty if it is in a file that is missing."""
    home: Path
    """The file that holds the document: a TIFF, or a companion file."""
    files: tuple[Path, ...]
    missing: tuple[str, ...]


def members(path: Path) -> list[Path]:
    """The files of the complete multi-file OME-TIFF that ``path`` is part of. Any of them opens as all."""
    found = file_set(path) if path.suffix.lower() in _SUFFIXES else None
    return list(found.files) if found and not found.missing else []


def file_set(path: Path) -> FileSet | None:
    """None unless the file's description names other files. Only those in its own folder are looked for."""
    home, (xml, root) = path, _document(path)
    if root is not None and (pointer := root.find("{*}BinaryOnly")) is not None:
        name = pointer.get("MetadataFile", "")
        home = path.parent / name
        xml, root = _document(home) if _is_beside(path, name) else ("", None)
        if root is None:
            return FileSet("", path, (path,), (name,))
    if root is None:
        return None
    # A file knows itself by its UUID, even when it has been renamed.
    links = (link for link in root.iterfind(".//{*}TiffData/{*}UUID") if link.text != root.get("UUID"))
    names = {link.get("FileName", home.name) for link in links} | {home.name}
    if names == {path.name}:
        return None
    missing = [name for name in sorted(names) if not _is_beside(path, name)]
    if path.name not in names:
        missing.append(f"a mention of {path.name}")
    return FileSet(xml, home, tuple(path.parent / name for name in sorted(names)), tuple(missing))


def _is_beside(path: Path, name: str) -> bool:
    try:
        return Path(name).name == name and (path.parent / name).is_file()
    except OSError:
        return False


def _document(path: Path) -> tuple[str, ElementTree.Element | None]:
    """The OME-XML of a TIFF or a companion file, if it has any."""
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if path.suffix.lower() in (".ome", ".xml"):
                text = data[:]
            else:
                entry = ifd.Parser(data).first(lambda tag: tag == _DESCRIPTION).get(_DESCRIPTION)
                text = entry.data.rstrip(b"\0") if isinstance(entry, ifd.Entry) else b""
        if text.rstrip().endswith(b"OME>"):
            xml = text.decode("utf-8-sig", "replace").strip()
            return xml, ElementTree.fromstring(xml)
    except (OSError, ValueError, ElementTree.ParseError):
        pass  # The TIFF reader says what is wrong with it.
    return "", None


def without_identity(xml: str) -> str:
    """Without the UUID that says which file the document is in."""
    return _ROOT_UUID.sub(r"\1", xml, count=1)


def portable(xml: str, images: int) -> str | None:
    """Without what ties it to its files. None unless it describes as many images as were found."""
    document = minidom.parseString(without_identity(xml))
    _remove(_named(document, "TiffData"))
    return document.toxml() if len(_named(document, "Pixels")) == images else None


def scale(xml: str) -> dict[str, str]:
    """The first image's pixel sizes and time step, with their units."""
    pixels = re.search(r"<(?:\w+:)?Pixels\b[^<>]*>", xml)
    attributes = re.findall(r"(\w+)=[\"']([^\"']*)", pixels[0]) if pixels else []
    return {name: value for name, value in attributes if _SCALE.fullmatch(name)}


def pixels_in_a_centimetre(xml: str) -> list[float]:
    """Across and down, or empty if that is not stated."""
    stated = scale(xml)
    try:
        sizes = [(stated[f"PhysicalSize{a}"], stated.get(f"PhysicalSize{a}Unit", "µm")) for a in "XY"]
        return [1e4 / float(size) / _MICROMETRES[unit] for size, unit in sizes]
    except (KeyError, ValueError, ZeroDivisionError):
        return []


def describe(
    xml: str, spans: Mapping[str, slice], cut: str, dtype: np.dtype, reduction: int
) -> tuple[bytes, list[str]] | None:
    """The document for a file that holds ``spans`` of each axis, in order, and words for what it loses.

    ``cut`` names the axes that are not whole. None if that includes one that only an annotation defines.
    """
    if set(cut) - set("IZCTYXS"):
        return None
    try:
        document = minidom.parseString(xml)
    except ExpatError as error:
        raise CorruptError(f"the stored OME-XML is damaged ({error})") from error
    images = _named(document, "Image")
    kept = images[spans["I"]] if "I" in spans else images
    _remove([image for image in images if image not in kept])
    lengths = {axis: span.stop - span.start for axis, span in spans.items()}
    planes = math.prod(length for axis, length in lengths.items() if axis not in "IYXS")
    for number, image in enumerate(kept):
        (pixels,) = _named(image, "Pixels")
        _select(pixels, {axis: spans[axis] for axis in cut if axis in _PLANE_AXES})
        _state_samples(pixels, lengths, dtype, reduction)
        place = document.createElementNS(pixels.namespaceURI, pixels.tagName.replace("Pixels", "TiffData"))
        place.setAttribute("IFD", str(number * planes))
        place.setAttribute("PlaneCount", str(planes))
        pixels.insertBefore(place, next(iter(_named(pixels, "Plane")), None))
    lost = _forget_places(document, cut) if cut or reduction > 1 else []
    return document.toxml("UTF-8"), lost


def _select(pixels: Any, spans: Mapping[str, slice]) -> None:
    for axis, span in spans.items():
        length = span.stop - span.start
        if axis == "C":
            channels = _named(pixels, "Channel")
            _remove(channels[: span.start] + channels[span.stop :])
            length *= _samples_of(pixels)
        pixels.setAttribute(f"Size{axis}", str(length))
        for plane in _named(pixels, "Plane"):
            index = int(plane.getAttribute(f"The{axis}") or 0)
            plane.setAttribute(f"The{axis}", str(index - span.start))
            _remove([] if span.start <= index < span.stop else [plane])


def _samples_of(pixels: Any) -> int:
    return next((int(each.getAttribute("SamplesPerPixel") or 1) for each in _named(pixels, "Channel")), 1)


def _state_samples(pixels: Any, lengths: Mapping[str, int], dtype: np.dtype, reduction: int) -> None:
    samples = lengths.get("S", 1)
    stated = {
        "SizeX": lengths.get("X", 1),
        "SizeY": lengths.get("Y", 1),
        "SizeC": int(pixels.getAttribute("SizeC")) // _samples_of(pixels) * samples,
        "Type": "bit" if dtype.kind == "b" else _TYPES.get(dtype.name, dtype.name),
        "BigEndian": str(dtype.byteorder == ">").lower(),
        "Interleaved": str(list(lengths)[-1] == "S").lower(),
    }
    for name in ("PhysicalSizeX", "PhysicalSizeY"):
        if reduction > 1 and pixels.hasAttribute(name):
            stated[name] = float(pixels.getAttribute(name)) * reduction
    for name, value in stated.items():
        pixels.setAttribute(name, str(value))
    for channel in _named(pixels, "Channel"):
        channel.setAttribute("SamplesPerPixel", str(samples))


def _forget_places(document: Any, cut: str) -> list[str]:
    """Remove what refers to pixels or images by where they were."""
    regions, plates = _named(document, "ROI"), _named(document, "ImageRef") if "I" in cut else []
    _remove(regions + _named(document, "ROIRef") + plates)
    positions = [
        (plane, f"Position{axis}")
        for plane in _named(document, "Plane")
        for axis in "XY"
        if axis in cut and plane.hasAttribute(f"Position{axis}")
    ]
    for plane, name in positions:
        plane.removeAttribute(name)
    return ["OME's regions of interest"] * bool(regions) + ["OME's stage positions"] * bool(positions)


def _named(parent: Any, name: str) -> list[Any]:
    return list(parent.getElementsByTagNameNS("*", name))


def _remove(elements: list[Any]) -> None:
    for element in elements:
        element.parentNode.removeChild(element)
