"""Small inputs, and the steps that the media tests share."""

import struct
import zlib
from pathlib import Path

import numpy as np

from rec_dist.media import sinks
from rec_dist.media.base import full_region
from rec_dist.media.sources import open_source


def noise(shape, dtype=np.uint8, peak=None):
    generator = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        return generator.random(shape).astype(dtype)
    return generator.integers(0, peak or np.iinfo(dtype).max, shape, np.dtype(dtype).name, True).astype(dtype)


def smooth(shape):
    """Waves in [0, 1], of another frequency along each axis."""
    phase = sum((0.11 + 0.07 * axis) * index for axis, index in enumerate(np.indices(shape)))
    return 0.5 + 0.4 * np.sin(phase) * np.cos(0.37 * phase)


def load(item, **options):
    """The samples and the source that they came from."""
    with open_source(item, **options) as source:
        return source.read(full_region(source.signal.shape)), source


def copy(item, output, region=None, tile=5, **options):
    """From a source straight to a sink, with no codec between. Returns the sink's notes."""
    with open_source(item, **options) as source:
        tile_shape = (tile,) * len(source.signal.shape)
        return sinks.write(output, source.signal, source.metadata, source.read, tile_shape, region)


def png_bytes(values, bits, colour_type, size=None, **chunks):
    """A PNG of unfiltered rows, written from the specification and apart from the writer under test."""
    height, width = size or values.shape[:2]
    rows = b""
    for row in values.reshape(len(values), -1):
        digits = "".join(format(value, f"0{bits}b") for value in row)
        digits += "0" * (-len(digits) % 8)
        rows += b"\0" + int(digits, 2).to_bytes(len(digits) // 8)
    header = struct.pack(">IIBB3x", width, height, bits, colour_type)
    data = b"\x89PNG\r\n\x1a\n"
    for name, content in {"IHDR": header, **chunks, "IDAT": zlib.compress(rows), "IEND": b""}.items():
        body = name.encode() + content
        data += struct.pack(">I", len(content)) + body + struct.pack(">I", zlib.crc32(body))
    return data


def saved(path: Path, data: bytes) -> Path:
    path.write_bytes(data)
    return path


def atom_line(name, residue, chain, number, position, altloc="", icode="", occupancy=1.0, record="ATOM"):
    name, element = ("CA", "CA") if residue == "CA" else (f" {name}", name[0])
    x, y, z = position
    return (
        f"{record:<6}    1 {name:<4}{altloc:1}{residue:>3} {chain}{number:>4}"
        f"{icode:1}   {x:8.3f}{y:8.3f}{z:8.3f}{occupancy:6.2f} 20.00          {element:>2}  \n"
    )


def helix(atoms):
    """The Cα trace of an ideal α-helix."""
    turn = np.radians(100) * np.arange(atoms)
    return np.column_stack([2.3 * np.cos(turn), 2.3 * np.sin(turn), 1.5 * np.arange(atoms)])


def helix_pdb(atoms=40):
    """Two chains, far apart."""
    return "".join(
        atom_line("CA", "ALA", chain, number, position + shift)
        for chain, shift in (("A", 0), ("B", 45))
        for number, position in enumerate(helix(atoms // 2), 1)
    )
