"""Bit streams with fixed-width and Golomb codes, and a tile's sections of them. High bits come first."""

import zlib

import numpy as np
from numpy.typing import ArrayLike

from rec_dist.errors import CorruptError
from rec_dist.records import LEVELS, PARTS, TileCode

_UNARY_LIMIT = 6
"""A Rice quotient of this size or more continues in exp-Golomb, so that no value is ruinous."""
_MOST_BITS = 62


def zigzag(values: np.ndarray) -> np.ndarray:
    """0, -1, 1, -2 … as 0, 1, 2, 3 …"""
    return np.where(values < 0, -2 * values - 1, 2 * values)


def unzigzag(values: np.ndarray) -> np.ndarray:
    return (values >> 1) ^ -(values & 1)


def _top_bit(values: np.ndarray) -> np.ndarray:
    """``floor(lb(values))``. A float may round a large integer up to a power of two."""
    guess = np.frexp(values)[1].astype(np.int64) - 1
    return guess - (values >> guess == 0)


def _places(widths: np.ndarray) -> np.ndarray:
    """For each bit of values of these widths, how far from its value's lowest bit it is."""
    ends = np.cumsum(widths)
    return np.repeat(ends, widths) - 1 - np.arange(widths.sum())


def rice_bits(values: np.ndarray, orders: ArrayLike) -> np.ndarray:
    """What ``BitWriter.write_rice`` spends on each value."""
    quotients = values >> np.asarray(orders)
    return (
        np.minimum(quotients, _UNARY_LIMIT)
        + 2 * _top_bit(np.maximum(quotients - _UNARY_LIMIT, 0) + 1)
        + 1
        + orders
    )


class BitWriter:
    def __init__(self) -> None:
        self._pieces: list[np.ndarray] = []
        self.bits = 0

    def copy(self) -> "BitWriter":
        other = BitWriter()
        other.extend(self)
        return other

    def extend(self, other: "BitWriter") -> None:
        self._pieces += other._pieces
        self.bits += other.bits

    def _append(self, bits: np.ndarray) -> None:
        self._pieces.append(bits.astype(np.uint8))
        self.bits += len(bits)

    def write(self, value: int, width: int) -> None:
        self._append(np.array([int(value) >> place & 1 for place in reversed(range(width))]))

    def write_zeros(self, count: int) -> None:
        self._append(np.zeros(count, np.uint8))

    def write_array(self, values: ArrayLike, widths: ArrayLike) -> None:
        """The low ``widths`` bits of each value."""
        values = np.asarray(values, np.int64).reshape(-1)
        if np.ndim(widths) == 0:
            width = int(np.asarray(widths))
            ends = values.astype(">i8").view(np.uint8).reshape(-1, 8)[:, 8 - -(-width // 8) :]
            return self._append(np.unpackbits(ends, axis=1)[:, -width % 8 :].reshape(-1))
        widths = np.broadcast_to(widths, values.shape)
        self._append(np.repeat(values, widths) >> _places(widths) & 1)

    def write_count(self, value: int, order: int = 0) -> None:
        """An exp-Golomb code of a number from 0 up."""
        shifted = int(value) + (1 << order)
        self.write(shifted, 2 * shifted.bit_length() - 1 - order)

    def write_signed(self, value: int, order: int = 0) -> None:
        self.write_count(2 * value if value >= 0 else -2 * value - 1, order)

    def write_rice(self, values: np.ndarray, orders: ArrayLike) -> None:
        """Numbers from 0 up, of about ``2**orders``. Unary parts come first, to be read in one go."""
        values = np.asarray(values, np.int64)
        quotients = values >> np.asarray(orders)
        excess = np.maximum(quotients - _UNARY_LIMIT, 0) + 1
        extra = _top_bit(excess)
        ends = np.cumsum(np.minimum(quotients, _UNARY_LIMIT) + extra + 1)
        unary = np.zeros(ends[-1] if len(ends) else 0, np.uint8)
        unary[ends - 1] = 1
        self._append(unary)
        self.write_array(excess, extra)
        self.write_array(values, orders)

    def write_numbers(self, values: np.ndarray, likely_order: int = 0) -> None:
        """A Rice code of the order that suits ``values`` best, and that order."""
        values = np.asarray(values, np.int64)
        if len(values):
            middle = int(np.median(values)).bit_length()
            orders = {likely_order, *range(max(middle - 3, 0), min(middle + 3, _MOST_BITS))}
            order = min(sorted(orders), key=lambda k: rice_bits(values, k).sum() + 2 * abs(k - likely_order))
            self.write_signed(order - likely_order)
            self.write_rice(values, order)

    def write_sparse(self, positions: np.ndarray, values: np.ndarray, size: int) -> None:
        """The values that are not 0 among ``size``, at increasing ``positions``."""
        self.write_count(len(positions))
        if len(positions):
            self.write_numbers(np.diff(positions, prepend=-1) - 1, _gap_order(size, len(positions)))
            self.write_array(values < 0, 1)
            least = int(np.abs(values).min())
            self.write_count(least - 1, 1)
            if len(positions) > 1:
                self.write_numbers(np.abs(values) - least)

    def to_bytes(self) -> bytes:
        return np.packbits(np.concatenate([np.zeros(0, np.uint8), *self._pieces])).tobytes()


def _gap_order(size: int, count: int) -> int:
    return max((2 * size // (3 * count)).bit_length() - 1, 0)


class BitReader:
    """Reads what ``BitWriter`` wrote. Whatever the bytes, it allocates only in proportion to their number."""

    def __init__(self, data: bytes) -> None:
        self._bits = np.unpackbits(np.frombuffer(data, np.uint8))
        self._position = 0

    @property
    def remaining(self) -> int:
        return len(self._bits) - self._position

    def _need(self, count: int) -> None:
        if count > self.remaining:
            raise CorruptError("a tile's code ends too soon")

    def _take(self, count: int) -> np.ndarray:
        self._need(count)
        self._position += count
        return self._bits[self._position - count : self._position]

    def _unary(self, count: int) -> np.ndarray:
        self._need(count)
        window = 4 * count + 64
        while len(ends := np.flatnonzero(self._bits[self._position : self._position + window])) < count:
            self._need(window + 1)
            window *= 2
        self._position += int(ends[count - 1]) + 1 if count else 0
        return np.diff(ends[:count], prepend=-1) - 1

    def read(self, width: int) -> int:
        return int.from_bytes(np.packbits(self._take(width)).tobytes()) >> (-width % 8)

    def read_array(self, count: int, widths: ArrayLike) -> np.ndarray:
        if np.ndim(widths) == 0:
            width = int(np.asarray(widths))
            return self._take(count * width).reshape(count, width) @ (1 << np.arange(width)[::-1])
        widths = np.broadcast_to(widths, (count,))
        bits = self._take(int(widths.sum())).astype(np.int64)
        # Sums may wrap round, but their differences are exact.
        totals = np.concatenate([[0], np.cumsum(bits << _places(widths))])
        return np.diff(totals[np.cumsum(widths)], prepend=0)

    def read_count(self, order: int = 0) -> int:
        ahead = self._bits[self._position : self._position + 65].tobytes()
        zeros = len(ahead) - len(ahead.lstrip(b"\0"))
        self._take(zeros + 1)
        width = zeros + order
        if width > 64:
            raise CorruptError("a tile's code holds a number that is too large")
        return (1 << width | self.read(width)) - (1 << order)

    def read_signed(self, order: int = 0) -> int:
        value = self.read_count(order)
        return (value >> 1) ^ -(value & 1)

    def read_rice(self, count: int, orders: ArrayLike) -> np.ndarray:
        unary = self._unary(count)
        extra = np.maximum(unary - _UNARY_LIMIT, 0)
        if np.any(extra + np.asarray(orders) > _MOST_BITS):
            raise CorruptError("a tile's code holds a number that is too large")
        quotients = np.minimum(unary, _UNARY_LIMIT) + (1 << extra | self.read_array(count, extra)) - 1
        return quotients << np.asarray(orders) | self.read_array(count, orders)

    def read_numbers(self, count: int, likely_order: int = 0) -> np.ndarray:
        order = likely_order + self.read_signed() if count else 0
        if not 0 <= order <= _MOST_BITS:
            raise CorruptError("a tile's code holds an impossible Rice order")
        return self.read_rice(count, order)

    def read_sparse(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        count = self.read_count()
        if not count:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        gaps = self.read_numbers(count, _gap_order(size, count))
        negative, least = self.read_array(count, 1), self.read_count(1) + 1
        if gaps.min() < 0 or gaps.sum(dtype=float) + count > size or least >> _MOST_BITS:
            raise CorruptError("a tile's code names a position outside the tile")
        magnitudes = least + (self.read_numbers(count) if count > 1 else 0)
        return np.cumsum(gaps + 1) - 1, np.where(negative, -magnitudes, magnitudes)


def _key(level: int, part: str) -> tuple[int, int]:
    return min(level, LEVELS - 1), PARTS.index(part)


class _Plans:
    """A running checksum of each level's block plans, by which a decoder knows that it agrees."""

    def __init__(self) -> None:
        self._checksums: dict[int, int] = {}

    def note_plan(self, level: int, bins: np.ndarray) -> None:
        slot = min(level, LEVELS - 1)
        self._checksums[slot] = zlib.crc32(
            np.ascontiguousarray(bins, "<i2").data, self._checksums.get(slot, 0)
        )

    def _checks(self) -> list[tuple[int, int, int]]:
        """Level, value and width. A wrong plan spoils all finer ones too, so only the finest needs 16."""
        widths = {level: 16 if level == min(self._checksums) else 8 for level in self._checksums}
        return [
            (level, value % (1 << widths[level]), widths[level]) for level, value in self._checksums.items()
        ]


class SectionWriter(_Plans):
    """``sections[level, "part"]`` is a bit stream. Levels past the last share it."""

    def __init__(self) -> None:
        super().__init__()
        self._streams: dict[tuple[int, int], BitWriter] = {}

    def __getitem__(self, where: tuple[int, str]) -> BitWriter:
        return self._streams.setdefault(_key(*where), BitWriter())

    @property
    def bits(self) -> int:
        return sum(stream.bits for stream in self._streams.values())

    @property
    def size(self) -> int:
        """``code().size``, without packing the bits."""
        lengths = {key: stream.bits for key, stream in self._streams.items()}
        for level, _, width in self._checks():
            lengths[_key(level, "detail")] = lengths.get(_key(level, "detail"), 0) + width
        return TileCode({key: bytes(-(-bits // 8)) for key, bits in lengths.items() if bits}).size

    def copy(self) -> "SectionWriter":
        other = SectionWriter()
        other._streams = {key: stream.copy() for key, stream in self._streams.items()}
        other._checksums = dict(self._checksums)
        return other

    def code(self) -> TileCode:
        sealed = self.copy()
        for level, value, width in self._checks():
            sealed[level, "detail"].write(value, width)
        return TileCode(
            {key: stream.to_bytes() for key, stream in sorted(sealed._streams.items()) if stream.bits}
        )


class SectionReader(_Plans):
    def __init__(self, code: TileCode) -> None:
        super().__init__()
        self._code = code
        self._streams: dict[tuple[int, int], BitReader] = {}

    def __getitem__(self, where: tuple[int, str]) -> BitReader:
        key = _key(*where)
        if key not in self._streams:
            self._streams[key] = BitReader(self._code.sections.get(key, b""))
        return self._streams[key]

    def finish(self) -> None:
        """Check the plans of the levels that were read. Call it after the tile's last plane."""
        for level, checksum in self._checksums.items():
            # A preview cannot tell whether its finest level is the tile's, so read what is there.
            stream = self[level, "detail"]
            width = 16 if stream.remaining >= 16 else 8
            if stream.read(width) != checksum % (1 << width) or stream.remaining >= 8:
                raise CorruptError(f"the block plan of level {level} differs from the encoder's")
