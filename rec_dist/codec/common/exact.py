"""The samples that may not be approximated freely: those kept exactly, and those held within a bound."""

from dataclasses import dataclass

import numpy as np

from rec_dist.codec.common.bits import BitReader, BitWriter
from rec_dist.codec.common.multiples import read_multiples, write_multiples
from rec_dist.errors import CorruptError
from rec_dist.records import Signal

_LARGEST_MULTIPLE = 2.0**40
_FILL_MARGIN = 8
"""In units of a float's precision. Some readers take a value that is merely near the fill for missing."""


def _write_values(stream: BitWriter, values: np.ndarray) -> None:
    stream.write_array(values.astype(values.dtype.newbyteorder("<")).view(np.uint8), 8)


def _read_values(stream: BitReader, count: int, dtype: np.dtype) -> np.ndarray:
    raw = stream.read_array(count * dtype.itemsize, 8).astype(np.uint8)
    return raw.view(dtype.newbyteorder("<")).astype(dtype)


def valid(samples: np.ndarray, signal: Signal) -> np.ndarray:
    """Which samples are data to approximate: not NaN, an infinity, a fill value or a spike."""
    found = np.isfinite(samples)
    colours = (..., slice(-1)) if signal.alpha else ...
    if signal.bounds:
        found[colours] &= (samples[colours] >= signal.bounds[0]) & (samples[colours] <= signal.bounds[1])
    for fill in signal.fills:
        found[colours] &= samples[colours] != fill
    return found


def _repeatable_axes(signal: Signal) -> range:
    """Since version 2, a coastline need not be sent again for each day."""
    return range(len(signal.shape) if signal.kind == "array" and not signal.is_plain else 0)


@dataclass(frozen=True)
class Kept:
    """Samples that are not ``valid``, fully opaque and fully transparent pixels, and a tile of one value."""

    labels: np.ndarray | None
    """For each sample 0, or 1 plus an index into ``values``. None if nothing is kept."""
    values: np.ndarray

    @classmethod
    def find(cls, samples: np.ndarray, signal: Signal) -> "Kept":
        kept = ~valid(samples, signal)
        if samples.min() == samples.max():
            kept[...] = True
        elif signal.alpha:
            kept[..., -1] |= (samples[..., -1] == 0) | (samples[..., -1] == signal.peak)
        if not kept.any():
            return cls(None, np.zeros(0, samples.dtype))
        # By bit pattern, so that a NaN keeps its sign and payload.
        patterns, which = np.unique(samples[kept].view(f"u{samples.itemsize}"), return_inverse=True)
        labels = np.zeros(samples.shape, np.int32)
        labels[kept] = which + 1
        return cls(labels, patterns.view(samples.dtype))

    def write(self, stream: BitWriter, signal: Signal) -> None:
        """As runs of one label. An image's go channel by channel, and an array's once where they repeat."""
        stream.write_count(len(self.values))
        if self.labels is not None:
            _write_values(stream, self.values)
            own = np.moveaxis(self.labels, -1, 0) if signal.kind == "image" else self.labels
            for axis in _repeatable_axes(signal):
                first = own.take([0], axis)
                stream.write(repeats := bool((own == first).all()), 1)
                own = first if repeats else own
            flat = own.reshape(-1)
            starts = np.concatenate([[0], np.flatnonzero(np.diff(flat)) + 1])
            labels, lengths = flat[starts], np.diff(starts, append=flat.size)
            stream.write_count(len(starts) - 1)
            stream.write_numbers(np.diff(labels, prepend=-1) % (len(self.values) + 1))
            for which in (labels == 0, labels != 0):
                stream.write_numbers(lengths[which] - 1)

    @classmethod
    def read(cls, stream: BitReader, signal: Signal) -> "Kept":
        values = _read_values(stream, stream.read_count(), np.dtype(signal.dtype))
        if not len(values):
            return cls(None, values)
        shape = list(signal.shape)
        for axis in _repeatable_axes(signal):
            shape[axis] = 1 if stream.read(1) else shape[axis]
        labels = (np.cumsum(stream.read_numbers(stream.read_count() + 1)) - 1) % (len(values) + 1)
        lengths = np.zeros_like(labels)
        for own in (labels == 0, labels != 0):
            lengths[own] = stream.read_numbers(int(own.sum())) + 1
        if lengths.min() < 1 or lengths.sum(dtype=float) != np.prod(shape):
            raise CorruptError("a tile's exact samples do not fit its shape")
        flat = np.repeat(labels.astype(np.int32), lengths)
        if signal.kind == "image":
            return cls(np.moveaxis(flat.reshape(-1, *signal.shape[:2]), 0, -1), values)
        return cls(np.broadcast_to(flat.reshape(shape), signal.shape), values)

    def fill(self, samples: np.ndarray, signal: Signal) -> np.ndarray:
        """The samples in float64, with values that are cheap to code in place of the kept ones."""
        with np.errstate(invalid="ignore"):  # A signalling NaN.
            filled = samples.astype(np.float64)
        if self.labels is None:
            return filled
        kept = self.labels > 0
        if not signal.is_plain:
            filled[~valid(samples, signal)] = np.nan
        if kept.all():
            filled[...] = usual_centre(signal)
        elif signal.alpha and kept[..., -1].all():
            filled[..., -1] = signal.peak / 2
        for part in np.moveaxis(filled, -1, 0) if signal.kind == "image" else [filled]:
            missing = ~np.isfinite(part)
            if missing.all():
                part[...] = 0 if signal.is_plain else usual_centre(signal)
            elif missing.any():
                from scipy.ndimage import distance_transform_edt

                part[...] = part[
                    tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))
                ]
        return filled

    def restore(self, samples: np.ndarray, stride: int = 1) -> np.ndarray:
        """Put the kept values into ``samples``, which for a preview are every ``stride``-th pixel."""
        if self.labels is not None:
            labels = self.labels[::stride, ::stride] if stride > 1 else self.labels
            samples[labels > 0] = self.values[labels[labels > 0] - 1]
        return samples


def usual_centre(signal: Signal) -> float:
    """What a tile without any detail decodes to, unless it sends a centre of its own."""
    if signal.kind != "image":
        return 0.0
    if signal.bounds is None or signal.dtype == "uint8":
        return signal.peak / 2
    return signal.bounds[0] / 2 + signal.bounds[1] / 2


def to_samples(values: np.ndarray, signal: Signal, positions: np.ndarray | None = None) -> np.ndarray:
    """Floats as the nearest valid samples. They have the tile's axes, or else their flat ``positions``."""
    samples = _to_dtype(values, signal)
    if signal.bounds is None:
        return samples
    confined = np.clip(samples, *np.array(signal.bounds, samples.dtype))
    for below, above in _gaps(signal):
        inside = (confined > below) & (confined < above)
        confined[inside] = np.where(values[inside] < float(below) / 2 + float(above) / 2, below, above)
    if signal.alpha:
        channels = signal.shape[-1]
        opacity = (..., -1) if positions is None else positions % channels == channels - 1
        confined[opacity] = samples[opacity]
    return confined


def _gaps(signal: Signal) -> list[tuple[np.generic, np.generic]]:
    """For each run of fill values within the bounds, the nearest samples that may be given on either side."""
    assert signal.bounds is not None
    dtype, (low, high) = np.dtype(signal.dtype), signal.bounds
    gaps: list[tuple[float, float]] = []
    for fill in sorted(fill for fill in signal.fills if low < fill < high):
        margin: float = 1
        if dtype.kind == "f":
            margin = max(_FILL_MARGIN * float(np.finfo(dtype).eps) * abs(fill), float(np.finfo(dtype).tiny))
        start = gaps.pop()[0] if gaps and gaps[-1][1] > fill - margin else max(fill - margin, low)
        gaps.append((start, min(fill + margin, high)))
    return [(dtype.type(below), dtype.type(above)) for below, above in gaps]


def _to_dtype(values: np.ndarray, signal: Signal) -> np.ndarray:
    dtype = np.dtype(signal.dtype)
    if dtype.kind == "f":
        return np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype, order="C")
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    if signal.kind in ("image", "video"):
        low, high = 0, min(high, int(signal.peak))
    # The largest 64-bit integer rounds up as a float, and would wrap round.
    top = float(high) if float(high) <= high else np.nextafter(float(high), 0)
    return np.clip(np.rint(values), low, top).astype(dtype, order="C")


def errors(samples: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    """float64 ``samples - decoded``, and 0 where a sample is not finite."""
    if samples.dtype.kind == "f":
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(np.isfinite(samples), samples.astype(np.float64) - decoded, 0)
    if samples.itemsize < 8:
        return samples.astype(np.float64) - decoded
    distance = (
        (np.maximum(samples, decoded) - np.minimum(samples, decoded)).view(np.uint64).astype(np.float64)
    )
    return np.where(samples < decoded, -distance, distance)


def error_sums(samples: np.ndarray, decoded: np.ndarray) -> tuple[float, float]:
    """The sum of the squares of the errors, and the largest one."""
    if samples.dtype == np.uint8:  # Several times quicker.
        distances = np.maximum(samples, decoded) - np.minimum(samples, decoded)
        return float(np.square(distances, dtype=np.uint16).sum(dtype=np.uint64)), float(distances.max())
    error = errors(samples, decoded)
    return float(np.vdot(error, error)), float(max(error.max(), -error.min()))


def _in_slices(values: np.ndarray, signal: Signal) -> np.ndarray:
    """A view in which the channels of a point come first."""
    return values if signal.kind == "array" else np.moveaxis(values, -1, 0)


def write_bound(
    stream: BitWriter,
    samples: np.ndarray,
    decoded: np.ndarray,
    signal: Signal,
    bound: float,
    ranged: bool = False,
) -> np.ndarray:
    """Move each sample that is further off than ``bound`` back within it, and return the result.

    ``ranged`` allows the range code, which the first generation's tiles lack.
    """
    quantum = 2 * np.floor(bound) + 1
    if samples.dtype.kind == "f":  # Short of twice the bound by what the type's rounding may add.
        rounding = float(np.finfo(samples.dtype).eps) * float(
            np.abs(decoded[valid(decoded, signal)]).max(initial=0)
        )
        quantum = np.clip(2 * (bound - rounding), 1.98 * bound, 1.9999 * bound)
    quantum = np.float32(min(quantum, 1e38))
    error = errors(samples, decoded).reshape(-1)
    wrong = np.flatnonzero(np.abs(error) > bound)
    stream.write(len(wrong) > 0, 1)
    if not len(wrong):
        return decoded
    moved = wrong[np.abs(error[wrong]) < _LARGEST_MULTIPLE * float(quantum)]
    multiples = np.rint(error[moved] / quantum).astype(np.int64)
    moved, multiples = moved[multiples != 0], multiples[multiples != 0]
    _write_values(stream, np.array([quantum]))
    if ranged:
        dense = np.zeros(samples.size, np.int64)
        dense[moved] = multiples
        write_multiples(stream, _in_slices(dense.reshape(samples.shape), signal))
    else:
        stream.write_sparse(moved, multiples, error.size)
    result = decoded.reshape(-1).copy()
    result[moved] = to_samples(result[moved] + multiples * float(quantum), signal, moved)
    # What the sample's own type rounds back out of the bound is sent as it is.
    verbatim = wrong[np.abs(errors(samples.reshape(-1)[wrong], result[wrong])) > bound]
    stream.write_sparse(verbatim, np.ones_like(verbatim), error.size)
    result[verbatim] = samples.reshape(-1)[verbatim]
    _write_values(stream, result[verbatim])
    return result.reshape(decoded.shape)


def read_bound(stream: BitReader, decoded: np.ndarray, signal: Signal, ranged: bool = False) -> np.ndarray:
    """The inverse of ``write_bound``. An empty stream holds no corrections."""
    if not stream.remaining or not stream.read(1):
        return decoded
    quantum = float(_read_values(stream, 1, np.dtype(np.float32))[0])
    if not np.isfinite(quantum):
        raise CorruptError("a tile's corrections are not finite")
    result = decoded.reshape(-1).copy()
    if ranged:
        dense = np.empty(decoded.shape, np.int64)
        _in_slices(dense, signal)[...] = read_multiples(stream, _in_slices(dense, signal).shape)
        moved, multiples = np.flatnonzero(dense), dense[dense != 0]
    else:
        moved, multiples = stream.read_sparse(result.size)
    result[moved] = to_samples(result[moved] + multiples * quantum, signal, moved)
    verbatim, _ = stream.read_sparse(result.size)
    result[verbatim] = _read_values(stream, len(verbatim), result.dtype)
    return result.reshape(decoded.shape)
