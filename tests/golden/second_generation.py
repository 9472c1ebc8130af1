"""Golden files for the second generation: ``cd tests && python -m golden.second_generation``.

No release has written this generation. Until one does, they are written again when a prior changes.
"""

import json
from pathlib import Path

import numpy as np
from golden.observe import fingerprint

import rec_dist

FOLDER = Path(__file__).parent / "generation2"


def observe(name):
    return fingerprint(rec_dist.decode(FOLDER / f"{name}.rec"))


def _cases():
    from skimage import data

    random, time = np.random.default_rng(0), np.arange(6000)
    moving = np.stack([data.camera()[90 + t : 113 + t, 200:231] for t in range(11)]).astype(np.int32)
    tone = 0.4 * np.sin(time / 9 + np.sin(time / 300)) * np.exp(-time / 3000)
    turns = np.radians(100) * time[:70]
    helix = np.stack([2.3 * np.cos(turns), 2.3 * np.sin(turns), 1.5 * time[:70]], axis=1)
    photo = data.astronaut()[60:151, 150:283]
    cut_out = np.dstack([photo, np.minimum(photo[..., 2], 200) // 100 * 127])[:40, :52]
    return {
        "array-stacks": (moving, {"max_error": 6}),
        "array-noise": (random.integers(-900, 900, (9, 5, 12, 2)), {"max_error": 3}),
        "array-weights": (data.brick()[:128, :144].astype(np.int16), {"psnr": 40}),
        "audio": (np.float32([tone, tone[::-1]]).T, {"kind": "audio", "sample_rate": 8000, "kbps": 8}),
        "protein": (np.float32(helix), {"kind": "protein", "rmsd": 0.15}),
        "photo": (photo, {"quality": 60}),
        "photo-alpha-bound": (cut_out, {"max_error": 9}),
        "photo-astar": (photo[:50, :70], {"quality": 40, "search": "astar"}),
        "photo-eye": (photo, {"quality": 70, "tune": "perceptual"}),
        "photo-grey-16": (data.camera()[60:130, 150:290].astype(np.uint16) * 257, {"psnr": 36}),
        "photo-tiles": (photo[:70, :101], {"quality": 50, "tile": 64}),
        "photo-weights": (data.brick(), {"quality": 35}),
    }


def main():
    FOLDER.mkdir(exist_ok=True)
    for name, (samples, options) in _cases().items():
        (FOLDER / f"{name}.rec").write_bytes(rec_dist.encode(samples, **options))
    lines = (f"{json.dumps(name)}: {json.dumps(observe(name))}" for name in _cases())
    (FOLDER / "samples.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
