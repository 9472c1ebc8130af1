"""The part of constriction that decodes a clip's side information. It has no wheel for aarch64 Linux.

Its range code has 32-bit words, a 64-bit state and probabilities of 24 bits.
"""

from bisect import bisect_right
from itertools import accumulate
from types import SimpleNamespace

_TOTAL, _STATE = 1 << 24, 1 << 64


def _categorical(counts, perfect):
    scale = (_TOTAL - len(counts)) / sum(counts)
    return [int(total * scale) + symbol for symbol, total in enumerate(accumulate(counts[:-1], initial=0))]


def _uniform(size):
    return range(0, _TOTAL // size * size, _TOTAL // size)


class _Decoder:
    def __init__(self, words):
        self._words, self._range = iter(words.tolist()), _STATE - 1
        self._offset = next(self._words, 0) << 32 | next(self._words, 0)

    def decode(self, starts):
        unit = self._range // _TOTAL
        symbol = bisect_right(starts, self._offset // unit) - 1
        end = starts[symbol + 1] if symbol + 1 < len(starts) else _TOTAL
        self._offset, self._range = self._offset - unit * starts[symbol], unit * (end - starts[symbol])
        if self._range < 1 << 32:
            self._offset, self._range = self._offset << 32 | next(self._words, 0), self._range << 32
        return symbol


stream = SimpleNamespace(
    model=SimpleNamespace(Categorical=_categorical, Uniform=_uniform),
    queue=SimpleNamespace(RangeDecoder=_Decoder),
)
