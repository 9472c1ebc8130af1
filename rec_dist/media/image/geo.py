"""GeoTIFF's and GDAL's tags, and how they change for a part or a preview of a raster."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_SCALE, _TIE_POINTS, _MATRIX, _KEYS, _RPC = 33550, 33922, 34264, 34735, 50844
_GDAL_ITEMS, _NODATA = 42112, 42113
_TYPES = {
    **dict.fromkeys((_SCALE, _TIE_POINTS, _MATRIX, 34736, _RPC), "d"),
    **dict.fromkeys((34737, _GDAL_ITEMS, _NODATA), "s"),
    _KEYS: "H",
}
TAGS = frozenset(_TYPES)
_RASTER_TYPE_KEY, _PIXEL_IS_POINT = 1025, 2
_GDAL_ITEM = re.compile(r"\s*<Item\b([^<>]*)>[^<]*</Item>")


def read(page: Any) -> dict[str, Any]:
    """The tags of a tifffile page, by number. Text is Latin-1, so that its bytes and offsets stay."""
    found: dict[str, Any] = {}
    for code, letter in _TYPES.items():
        if tag := page.tags.get(code):
            if letter != "s":
                found[str(code)] = np.ravel(tag.value).tolist()
                continue
            # Not tifffile's value, which is stripped of the spaces that the keys' offsets count.
            with open(page.parent.filehandle.path, "rb") as file:
                file.seek(tag.valueoffset)
                found[str(code)] = file.read(tag.count).rstrip(b"\0").decode("latin-1")
    return found


def nodata(tags: Mapping[str, Any]) -> float | int | None:
    text = tags.get(str(_NODATA), "").strip().replace(",", ".")
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    except ValueError:
        return None


def with_nodata(tags: Mapping[str, Any], value: float | None) -> dict[str, Any]:
    others = {code: values for code, values in tags.items() if code != str(_NODATA)}
    return others if value is None else others | {str(_NODATA): repr(value)}


def extra_tags(
    stored: Mapping[str, Any], top: int, left: int, reduction: int, bands: slice | None
) -> list[tuple[Any, ...]]:
    """For tifffile, for pixels from ``top`` and ``left`` of a raster that is ``reduction`` times coarser."""
    tags = {int(code): values for code, values in stored.items()}
    if top or left or reduction > 1:
        tags |= _moved(tags, np.array([left, top]) * reduction, reduction)
    if _GDAL_ITEMS in tags:
        tags[_GDAL_ITEMS] = _GDAL_ITEM.sub(lambda item: _gdal_item(item, bands), tags[_GDAL_ITEMS])
    return [
        (code, "s", 0, values.encode("latin-1"), True)
        if _TYPES[code] == "s" and isinstance(values, str)
        else (code, _TYPES[code], len(values), values, True)
        for code, values in tags.items()
    ]


def _moved(tags: Mapping[int, Any], corner: np.ndarray, reduction: int) -> dict[int, list[float]]:
    """A position in the old raster is ``origin + reduction *`` that in the new, as column and row."""
    centre = corner + (reduction - 1) / 2
    origin = centre if _pixels_are_points(tags.get(_KEYS, ())) else corner
    moved = {
        code: np.array(tags[code], float) for code in (_SCALE, _TIE_POINTS, _MATRIX, _RPC) if code in tags
    }
    if _TIE_POINTS in moved:
        points = moved[_TIE_POINTS].reshape(-1, 6)
        points[:, :2] -= origin
        if _SCALE in moved and len(points) == 1:  # Many readers take the point to be the first pixel.
            points[0, 3:5] -= points[0, :2] * moved[_SCALE][:2] * (1, -1)
            points[0, :2] = 0
        points[:, :2] /= reduction
    if _SCALE in moved:
        moved[_SCALE][:2] *= reduction
    if _MATRIX in moved:
        matrix = moved[_MATRIX].reshape(4, 4)
        matrix[:, 3] += matrix[:, :2] @ origin
        matrix[:, :2] *= reduction
    if _RPC in moved:  # The offsets and the scales of line and sample, which count from a pixel's centre.
        moved[_RPC][2:4] = (moved[_RPC][2:4] - centre[::-1]) / reduction
        moved[_RPC][7:9] /= reduction
    return {code: values.tolist() for code, values in moved.items()}


def _pixels_are_points(keys: Sequence[int]) -> bool:
    rows = (tuple(keys[start : start + 4]) for start in range(4, len(keys), 4))
    return (_RASTER_TYPE_KEY, 0, 1, _PIXEL_IS_POINT) in rows


def _gdal_item(item: re.Match[str], bands: slice | None) -> str:
    """Without statistics, which GDAL would trust though the values have changed. Bands are renumbered."""
    if 'name="STATISTICS_' in item[1]:
        return ""
    if bands is None or not (band := re.search(r'\bsample="(\d+)"', item[1])):
        return item[0]
    if not bands.start <= int(band[1]) < bands.stop:
        return ""
    return item[0].replace(band[0], f'sample="{int(band[1]) - bands.start}"', 1)
