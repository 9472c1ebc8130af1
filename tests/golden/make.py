"""Writes the golden files: ``python tests/golden/make.py``.

They stand for what users have stored, so once released they must never be made again. A new prior or format
version gets new cases beside them.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
from skimage.data import astronaut

import rec_dist
from rec_dist.media.base import Metadata
from rec_dist.storage.rec import RecFile

FOLDER = Path(__file__).parent


def cases() -> dict[str, tuple[np.ndarray, dict]]:
    """By name: the samples and the options."""
    picture, time = astronaut(), np.arange(3000)
    face = picture[80:128, 180:244]
    deep = np.dstack([face[:21, :17, 1].astype(np.uint16) * 257, np.tri(21, 17, dtype=np.uint16) * 65535])
    sound = (0.4 * np.sin(time / 9 + np.sin(time / 300)) * np.exp(-time / 2000)).astype(np.float32)
    turns = np.radians(100) * time[:40]
    helix = np.stack([2.3 * np.cos(turns), 2.3 * np.sin(turns), 1.5 * time[:40]], axis=1).astype(np.float32)
    volume = face[:20, :24].transpose(2, 0, 1).astype(np.float32) / 7
    volume[1, 2, 3] = np.nan
    clip = np.stack([picture[80 + t : 112 + t, 180 + 2 * t : 228 + 2 * t] for t in range(4)])
    return {
        "photo": (face, {"bpp": 1.0}),
        "photo-tiles": (face, {"psnr": 30, "tile": 32, "effort": "fast"}),
        "photo-astar": (
            face,
            {"search": "astar", "block_bits": 8, "seed": 7, "effort": "fast"},
        ),
        "grey-alpha-16": (deep, {"kind": "image", "max_error": 2000, "effort": "fast"}),
        "audio": (
            sound,
            {"kind": "audio", "sample_rate": 8000, "kbps": 8, "effort": "fast"},
        ),
        "protein": (helix, {"kind": "protein", "rmsd": 0.15, "effort": "fast"}),
        "array": (volume, {"psnr": 35, "effort": "fast"}),
        "video": (clip, {"kind": "video", "effort": "fast"}),
        "paper": (face[:32, :32], {"preset": "paper", "fit_steps": 20, "block_bits": 8}),
    }


def main() -> None:
    codes, samples = {}, {}
    for name, (original, options) in cases().items():
        data = rec_dist.encode(original, **options)
        (FOLDER / f"{name}.rec").write_bytes(data)
        file, samples[name] = RecFile.from_bytes(data), rec_dist.decode(data)
        tiles = (file.read_code(index).sections for index in range(file.header.tile_count))
        codes[name] = [{f"{level},{part}": code.hex() for (level, part), code in t.items()} for t in tiles]
        print(f"{name}: {len(data)} bytes")
    (FOLDER / "codes.json").write_text(json.dumps(codes, indent=1) + "\n")
    np.savez_compressed(FOLDER / "samples.npz", **samples)

    # The store's codes are made up, so that it need not embed a second copy of a real prior.
    sys.path.insert(0, str(FOLDER.parent))
    from support.systems import made_up_store

    shutil.rmtree(FOLDER / "store.zarr", ignore_errors=True)
    made_up_store(FOLDER / "store.zarr", metadata=Metadata({"rate": 1}, {"icc": b"abc"}))


if __name__ == "__main__":
    main()
