"""B-factors, and so pLDDT: rounded to a stated precision, as Rice-coded steps along the chain.

The blob is the count of decimals, the Rice parameter, and the count of atoms in four bytes. Then follow,
deflated, each step's quotient in unary and after those each step's remainder.
"""

import struct

import numpy as np

from rec_dist.errors import CorruptError
from rec_dist.media.base import pack_blob, unpack_blob

_HEADER = struct.Struct("<BBI")
_LARGEST = 1e6
_MOST_REMAINDER_BITS = 28
_FRACTION_LIMIT = 2.0
"""Values up to this are confidences from 0 to 1, as some predictors write them."""


def can_pack(values: np.ndarray) -> bool:
    return bool((np.abs(values) < _LARGEST).all())


def pack(values: np.ndarray) -> bytes:
    """To one decimal, or to three for fractions; with fewer where the values have no more."""
    most = 3 if np.abs(values).max() <= _FRACTION_LIMIT else 1
    decimals = next((d for d in range(most) if np.abs(values.round(d) - values).max() < 1e-5), most)
    steps = np.diff(np.rint(values * 10**decimals).astype(np.int64), prepend=0)
    folded = np.where(steps < 0, -2 * steps - 1, 2 * steps)
    bits = min(range(_MOST_REMAINDER_BITS + 1), key=lambda bits: (folded >> bits).sum() + bits * len(folded))
    ends = np.cumsum((folded >> bits) + 1)
    unary = np.zeros(ends[-1], np.uint8)
    unary[ends - 1] = 1
    remainders = (folded[:, None] >> np.arange(bits) & 1).astype(np.uint8)
    code = np.packbits(np.concatenate([unary, remainders.ravel()]))
    return _HEADER.pack(decimals, bits, len(values)) + pack_blob(code.tobytes())


def unpack(blob: bytes, atoms: int) -> np.ndarray:
    damaged = CorruptError("the stored B-factors are damaged")
    if len(blob) < _HEADER.size:
        raise damaged
    decimals, bits, count = _HEADER.unpack_from(blob)
    packed = unpack_blob(blob[_HEADER.size :])
    if count != atoms or decimals > 3 or bits > _MOST_REMAINDER_BITS or len(packed) > 4 * atoms:
        raise damaged
    code = np.unpackbits(np.frombuffer(packed, np.uint8))
    ends = np.flatnonzero(code)[:atoms] + 1
    if len(ends) < atoms or len(code) < ends[-1] + atoms * bits:
        raise damaged
    remainders = code[ends[-1] :][: atoms * bits].reshape(atoms, bits) @ (1 << np.arange(bits))
    folded = (np.diff(ends, prepend=0) - 1 << bits) + remainders
    return np.cumsum(np.where(folded & 1, -(folded + 1) // 2, folded // 2)) / 10**decimals


def describe(blob: bytes) -> str:
    decimals, _, atoms = _HEADER.unpack_from(blob)
    return (
        f"B-factors are kept to the nearest {10**-decimals:g}, in {len(blob):,} of the bytes"
        f" ({8 * len(blob) / atoms:.2f} bits an atom)"
    )
