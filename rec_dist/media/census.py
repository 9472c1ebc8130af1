"""One pass over a source, to learn which values are data, which are missing, and whether they are labels."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rec_dist.media.base import Source, scan_blocks
from rec_dist.records import Signal

SPIKE_REACH = 4.0
"""A spike lies this many times the width of the other values beyond them, and would cost them 14 dB."""

_MOST_SPIKES = 4096
_MOST_HIDDEN_FILLS = 3
"""At either end of the values."""
_FILL_REACH, _USUAL_FILL_REACH = 2.0, 0.25
"""How far beyond the rest a repeated value must lie to be a fill, in widths of the rest."""
_USUAL_FILLS = (-99999, -32768, -32767, -9999, -999.9, -999, -99.99, -99, 999, 9999, 32767, 65535, 99999)
_HUGE = 9.9e19
"""From here on one value is enough: 1e20 and the largest float are the usual fills."""
_FEW_VALUES = 32
_SPREAD_SAMPLES = 1 << 16


@dataclass(frozen=True)
class Findings:
    bounds: tuple[float, float] | None
    """None if no sample is valid."""
    fills: tuple[float, ...]
    hidden: dict[float, int]
    """The fills that nobody declared, and how often each occurs."""
    spikes: int = 0
    spread: float = 0.0


def as_samples(values: Iterable[float], dtype: str) -> tuple[float, ...]:
    """The finite ones among these numbers that the type can hold, as it holds them."""
    if np.dtype(dtype).kind == "f":
        with np.errstate(over="ignore"):
            held = np.array([float(value) for value in values]).astype(dtype)
        return tuple(dict.fromkeys(held[np.isfinite(held)].tolist()))
    whole = (int(value) for value in values if math.isfinite(value) and value == int(value))
    return tuple(
        dict.fromkeys(value for value in whole if np.iinfo(dtype).min <= value <= np.iinfo(dtype).max)
    )


class Census:
    """The most extreme values with their counts, a sample of the rest, and the runs of equal neighbours."""

    def __init__(self, source: Source, fills: Sequence[float] = ()) -> None:
        signal = self._signal = source.outline
        self._fills, self._met = as_samples((*source.fills, *fills), signal.dtype), set[float]()
        self._values, self._counts = np.zeros(0, signal.dtype), np.zeros(0, np.int64)
        self._total, self._runs = 0, _Runs()
        random, share, sample = np.random.default_rng(0), _SPREAD_SAMPLES / math.prod(signal.shape), []
        for region in scan_blocks(signal.shape, source.chunks):
            block = source.read(region)
            if signal.kind != "audio":
                self._runs.add(block, signal.kind == "image")
            values = self._declared_valid(block[..., :-1] if signal.alpha else block, source.valid_range)
            self._count(values)
            few = share >= 1 or not values.size
            sample.append(
                values if few else values[random.integers(values.size, size=math.ceil(share * values.size))]
            )
        self._sample = np.concatenate(sample)

    def _declared_valid(self, block: np.ndarray, valid_range: tuple[float, float]) -> np.ndarray:
        values = block[np.isfinite(block)] if block.dtype.kind == "f" else block.reshape(-1)
        for fill in self._fills:
            if (missing := values == fill).any():
                values = values[~missing]
                self._met.add(fill)
        if valid_range != Source.valid_range:
            with np.errstate(over="ignore"):
                values = values[(values >= valid_range[0]) & (values <= valid_range[1])]
        return values

    def _count(self, values: np.ndarray) -> None:
        self._total += values.size
        if values.dtype == np.uint8:
            counts = np.bincount(values)
            found, counts = np.flatnonzero(counts).astype(np.uint8), counts[counts > 0]
        else:
            found, counts = _ends(*np.unique(values, return_counts=True))
        merged, which = np.unique(np.concatenate([self._values, found]), return_inverse=True)
        totals = np.bincount(which, np.concatenate([self._counts, counts])).astype(np.int64)
        self._values, self._counts = _ends(merged, totals)

    @property
    def looks_like_labels(self) -> bool:
        """A few values, or flat regions whose values are no mere staircase."""
        colour = self._signal.kind == "image" and self._signal.shape[-1] > 2
        if self._signal.kind == "audio" or len(self._values) < 2 - bool(self._met):
            return False
        few = len(self._values) <= _FEW_VALUES
        return (few and not colour) or (self._runs.are_flat and (few or not self._runs.are_a_staircase))

    def findings(self, spike_reach: float = math.inf) -> Findings:
        """Values that lie ``spike_reach`` widths beyond all but a few of the others are spikes."""
        values, counts = self._values, self._counts
        if not len(values):
            return Findings(None, tuple(fill for fill in self._fills if fill in self._met), {})
        hidden, spikes = np.zeros((2, len(values)), bool)
        shallow = self._signal.kind == "image" and self._signal.dtype == "uint8"
        # In halves, so that no difference overflows.
        if not shallow and (core := _core(halves := values.astype(np.float64) / 2, counts, self._total)):
            low, high = float(halves[core[0]]), float(halves[core[1]])
            if self._signal.kind != "audio":
                hidden = _hidden_fills(halves, counts, *core)
            reach = spike_reach * (high - low)
            spikes = ((halves < low - reach) | (halves > high + reach)) & ~hidden
        least, greatest = values[~hidden & ~spikes][[0, -1]].tolist()
        fills = [fill for fill in self._fills if fill in self._met or least < fill < greatest]
        undeclared = dict(zip(values[hidden].tolist(), counts[hidden].tolist(), strict=True))
        sample = self._sample[(self._sample >= least) & (self._sample <= greatest)].astype(np.float64)
        scale = max(abs(float(least)), abs(float(greatest)))
        spread = float(np.std(sample / scale)) * scale if sample.size and scale else 0.0
        return Findings(
            (least, greatest), (*fills, *undeclared), undeclared, int(counts[spikes].sum()), spread
        )


def with_peak(signal: Signal, bounds: tuple[float, float] | None) -> Signal:
    """An outline with the peak that these bounds give it, if its peak depends on its values."""
    low, high = bounds or (0, 0)
    width = min(float(high - low), float(np.finfo(float).max)) or 1.0
    if signal.kind == "array":
        return replace(signal, peak=width)
    if signal.kind == "image" and np.dtype(signal.dtype).kind == "f":
        # Opacity is on the usual scale of 0 to 1, so the colours must be too.
        usual = signal.alpha or (low >= 0 and 0.25 <= high <= 1)
        return replace(signal, peak=1.0 if usual else width)
    return signal


def _ends(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Enough of the least and of the greatest that ``_core`` never reaches the middle that is left out."""
    most = _MOST_SPIKES + _MOST_HIDDEN_FILLS + 1
    if len(values) <= 2 * most:
        return values, counts
    return np.concatenate([values[:most], values[-most:]]), np.concatenate([counts[:most], counts[-most:]])


def _core(values: np.ndarray, counts: np.ndarray, total: int) -> tuple[int, int] | None:
    """The first and last values that are surely data: past a few samples and a few frequent values."""
    few = min(max(total // 1000, min(total // 32, 16)), _MOST_SPIKES)

    def peeled(counts: np.ndarray, frequent: int) -> int:
        left = few
        for place, count in enumerate(counts.tolist()):
            if count <= left:
                left -= count
            elif frequent:
                frequent -= 1
            else:
                return place
        return len(counts)

    for frequent in range(_MOST_HIDDEN_FILLS, -1, -1):
        first, last = peeled(counts, frequent), len(counts) - 1 - peeled(counts[::-1], frequent)
        if first < last and values[first] < values[last]:
            return first, last
    return None


def _hidden_fills(halves: np.ndarray, counts: np.ndarray, first: int, last: int) -> np.ndarray:
    """The repeated values that lie beyond a wide gap, on either side of the core."""
    usual = np.isclose(halves[:, None], np.array(_USUAL_FILLS) / 2, 1e-6, 0).any(axis=1)
    huge = np.abs(halves) > _HUGE / 2
    reaches = np.where(usual, _USUAL_FILL_REACH, _FILL_REACH).tolist()
    points = halves.tolist()
    while True:  # The data grow from the core, until a gap stops them at both ends.
        width = points[last] - points[first]
        if first > 0 and points[first] - points[first - 1] <= reaches[first - 1] * width:
            first -= 1
        elif last + 1 < len(points) and points[last + 1] - points[last] <= reaches[last + 1] * width:
            last += 1
        else:
            break
    hidden = np.zeros(len(halves), bool)
    huge &= width < _HUGE / 1e6
    for side in (np.arange(first), np.arange(last + 1, len(halves))):
        repeated = side[(counts[side] > 1) | huge[side]]
        hidden[repeated[np.argsort(-counts[repeated], kind="stable")[:_MOST_HIDDEN_FILLS]]] = True
    return hidden


class _Runs:
    """Runs of equal neighbours along a block's two longest axes."""

    def __init__(self) -> None:
        self._points = self._changes = self._lone = self._small = 0

    def add(self, block: np.ndarray, has_channels: bool) -> None:
        block = block if has_channels else block[..., None]
        bits = block.view(f"u{block.itemsize}")  # So that NaN equals itself.
        for axis in sorted(range(block.ndim - 1), key=lambda axis: (block.shape[axis], axis))[-2:]:
            lines = np.moveaxis(bits, axis, 0)
            changes = np.zeros(lines[1:].shape[:-1], bool)
            for channel in range(block.shape[-1]):
                changes |= lines[1:, ..., channel] != lines[:-1, ..., channel]
            count, lone = np.count_nonzero(changes), np.count_nonzero(changes[1:] & changes[:-1])
            self._points += changes.size
            self._changes += int(count)
            self._lone += int(lone)
            if block.dtype.kind != "f" and 2 * lone < count:  # A photo is spared the time.
                lines = np.moveaxis(block, axis, 0)
                steps = np.abs(lines[1:][changes].astype(np.float64) - lines[:-1][changes])
                self._small += int(np.count_nonzero(steps.max(axis=-1) <= 1))

    @property
    def are_flat(self) -> bool:
        """Whether runs are long, and few are of one sample: measurements have many, even beside a blank."""
        return self._changes > 0 and 4 * self._changes <= self._points and 4 * self._lone <= self._changes

    @property
    def are_a_staircase(self) -> bool:
        """As in a smooth gradient."""
        return self._small >= 0.9 * self._changes
