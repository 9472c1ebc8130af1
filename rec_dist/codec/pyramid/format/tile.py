"""The ``pyramid`` preset's tile: its header, its planes and its last corrections, and how they decode."""

import lzma
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rec_dist.codec.common import exact
from rec_dist.codec.common.bits import BitReader, BitWriter, SectionReader
from rec_dist.codec.common.planes import Layout, layout_for, plane_axes
from rec_dist.codec.pyramid.format.plane import Watcher, decode_plane
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.errors import CorruptError
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, PARTS, Signal, TileCode

_RUNGS_PER_OCTAVE, _RUNG_BITS, _HIGHEST_OCTAVE = 256, 14, 12
TOUCH_UP_QUANTA = 2.0 ** (np.arange(16) / 2 - 3)
"""In units of the step."""
_HEADER = LEVELS - 1, PARTS.index("side")
_VERBATIM = b"\0"
"""No step is so coarse that a header would start with this."""
_ORDERS, _FIRST_MARK = (1, 2), 2
"""Of differences. An order plus the mark is a byte that no LZMA2 stream starts with."""
_TRIAL_BYTES = 1 << 20
"""Above this, a quick compressor chooses the order."""
_LZMA = [{"id": lzma.FILTER_LZMA2, "preset": 4, "dict_size": 1 << 20}]


def sends_centre(signal: Signal) -> bool:
    """Whether the samples may lie far from 0 for their range."""
    return signal.kind == "array" or (signal.kind == "image" and np.dtype(signal.dtype).kind == "f")


def tile_layout(signal: Signal, prior: Prior) -> Layout:
    architecture = load_model(prior).architecture
    return layout_for(signal.kind, architecture.guides * (architecture.channels == 1))


def step_rung(step: float, signal: Signal) -> int:
    rung = round((_HIGHEST_OCTAVE - np.log2(step / signal.peak)) * _RUNGS_PER_OCTAVE)
    return int(np.clip(rung, 1 << (_RUNG_BITS - 8), (1 << _RUNG_BITS) - 1))


@dataclass(frozen=True)
class Header:
    signal: Signal
    layout: Layout
    rung: int
    variant: int
    abuts: bool
    centre: float
    kept: exact.Kept

    @property
    def step(self) -> float:
        return float(self.signal.peak * 2 ** (_HIGHEST_OCTAVE - self.rung / _RUNGS_PER_OCTAVE))

    def write(self, stream: BitWriter) -> None:
        stream.write(self.rung, _RUNG_BITS)
        stream.write_count(self.variant)
        stream.write(self.abuts, 1)
        if sends_centre(self.signal):
            stream.write(int.from_bytes(struct.pack(">d", self.centre)), 64)
        self.kept.write(stream, self.signal)

    @classmethod
    def read(cls, stream: BitReader, signal: Signal, layout: Layout) -> "Header":
        rung, variant, abuts = stream.read(_RUNG_BITS), stream.read_count(), bool(stream.read(1))
        centre = exact.usual_centre(signal)
        if sends_centre(signal):
            (centre,) = struct.unpack(">d", stream.read(64).to_bytes(8))
        if variant >= layout.variants(signal.shape) or not np.isfinite(centre):
            raise CorruptError("a tile's header is impossible")
        return cls(signal, layout, rung, variant, abuts, centre, exact.Kept.read(stream, signal))

    def samples(self, planes: Sequence[np.ndarray], preview: int = 0) -> np.ndarray:
        """From decoded planes, in units of the step."""
        values = self.layout.from_planes(planes, self.signal.shape, self.variant)
        with np.errstate(over="ignore"):
            values = values * np.float64(self.step) + self.centre
        return self.kept.restore(exact.to_samples(values, self.signal), 1 << preview)


def touch_up(planes: Sequence[np.ndarray], positions: np.ndarray, changes: np.ndarray) -> list[np.ndarray]:
    """Add ``changes`` at ``positions``, which count through all the planes."""
    flat = np.concatenate([plane.reshape(-1) for plane in planes])
    flat[positions] += changes
    parts = np.split(flat, np.cumsum([plane.size for plane in planes])[:-1])
    return [part.reshape(plane.shape) for part, plane in zip(parts, planes, strict=True)]


def pack_verbatim(samples: np.ndarray, smooth: bool = False) -> TileCode:
    """The samples themselves under LZMA, which suits screenshots, line art and noise at high quality.

    For what may be ``smooth``, as coordinates are, their differences are tried too. Version 1 has none.
    """
    bits = samples.astype(samples.dtype.newbyteorder("<")).view(f"<u{samples.itemsize}")
    choices = [(b"", bits.tobytes())]
    for order in _ORDERS if smooth else ():
        for axis in _long_axes(bits.shape):
            bits = np.diff(bits, axis=axis, prepend=bits.dtype.type(0))
        folded = (bits << 1) ^ -(bits >> (8 * bits.itemsize - 1))  # Small numbers of either sign.
        choices.append((bytes([_FIRST_MARK + order]), folded.reshape(-1, 1).view(np.uint8).T.tobytes()))
    if len(choices) > 1 and bits.nbytes > _TRIAL_BYTES:
        choices = [min(choices, key=lambda choice: len(zlib.compress(choice[1], 1)))]
    codes = (mark + lzma.compress(raw, lzma.FORMAT_RAW, filters=_LZMA) for mark, raw in choices)
    return TileCode({_HEADER: _VERBATIM + min(codes, key=len)})


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis in plane_axes(shape) if shape[axis] > 1]


def _unpack(data: bytes, signal: Signal) -> np.ndarray:
    dtype, unpacker = np.dtype(signal.dtype), lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_LZMA)
    size, data = math.prod(signal.shape) * dtype.itemsize, data[len(_VERBATIM) :]
    order = data[0] - _FIRST_MARK if data and data[0] - _FIRST_MARK in _ORDERS else 0
    try:
        raw = unpacker.decompress(data[bool(order) :], size + 1)
    except lzma.LZMAError as error:
        raise CorruptError("a tile's verbatim samples are damaged") from error
    if len(raw) != size or not unpacker.eof:
        raise CorruptError("a tile's verbatim samples do not fit its shape")
    if order:
        planes = np.frombuffer(raw, np.uint8).reshape(dtype.itemsize, -1)
        folded = np.frombuffer(planes.T.tobytes(), f"<u{dtype.itemsize}").reshape(signal.shape)
        bits = (folded >> 1) ^ -(folded & 1)
        for axis in _long_axes(signal.shape) * order:
            bits = np.cumsum(bits, axis, bits.dtype)
        raw = bits.tobytes()
    return np.frombuffer(raw, dtype.newbyteorder("<")).astype(dtype).reshape(signal.shape)


def _shrink(samples: np.ndarray, signal: Signal, preview: int) -> np.ndarray:
    picked = samples[:: 1 << preview, :: 1 << preview]
    if signal.exact:
        return picked.copy()
    means, holes = samples.astype(np.float64), np.zeros(picked.shape, bool)
    if not signal.is_plain and not (valid := exact.valid(samples, signal)).all():
        means = exact.Kept.find(samples, signal).fill(samples, signal)
        holes = ~valid[:: 1 << preview, :: 1 << preview]
    for axis in (0, 1):
        starts = np.arange(0, means.shape[axis], 1 << preview)
        counts = np.diff(starts, append=means.shape[axis]).reshape(-1, *[1] * (2 - axis))
        means = np.add.reduceat(means, starts, axis) / counts
    return np.where(holes, picked, exact.to_samples(means, signal))


def decode_tile(
    code: TileCode, signal: Signal, prior: Prior, preview: int = 0, watch: Watcher | None = None
) -> np.ndarray:
    if code.sections.get(_HEADER, b"").startswith(_VERBATIM):
        samples = _unpack(code.sections[_HEADER], signal)
        return _shrink(samples, signal, preview) if preview else samples
    sections, model = SectionReader(code), load_model(prior)
    layout = tile_layout(signal, prior)
    header = Header.read(sections[LEVELS - 1, "side"], signal, layout)
    shapes = layout.plane_shapes(signal.shape, header.variant)
    planes: list[np.ndarray] = []
    for shape in shapes:
        guide = layout.guide(planes, signal.shape, header.variant)
        planes.append(decode_plane(sections, shape, prior, guide, preview, watch, header.abuts))
    sections.finish()
    if not all(np.isfinite(plane).all() for plane in planes):
        raise CorruptError("a tile decodes to values that are not finite")
    if preview:
        return header.samples(planes, preview)
    last = sections[0, "side"]
    if last.remaining and last.read(1):
        quantum = TOUCH_UP_QUANTA[last.read(4)]
        positions, multiples = last.read_sparse(sum(plane.size for plane in planes))
        planes = touch_up(planes, positions, quantum * multiples)
    return exact.read_bound(last, header.samples(planes), signal, model.exact)
