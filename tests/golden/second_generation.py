"""Golden files for the second generation: ``cd tests && python -m golden.second_generation``.

No release has written this generation. Until one does, they are written again when a prior changes.
"""

import json
from pathlib import Path

import numpy as np
from golden.observe import fingerprint

import rec_dist
from rec_dist.prior import Prior
from rec_dist.storage.priors import read_prior

FOLDER = Path(__file__).parent / "generation2"


def _grey_prior():
    """The array prior's networks, which code grey pictures too, and so reach an emphasis."""
    prior = read_prior(Path(rec_dist.__file__).parent / "priors" / "pyramid-array-2.safetensors")
    return Prior({**prior.header, "kind": "image"}, prior.arrays)


def observe(name):
    return fingerprint(
        rec_dist.decode(FOLDER / f"{name}.rec", prior=_grey_prior() if "eye" in name else None)
    )


def _cases():
    from skimage import data

    random, time = np.random.default_rng(0), np.arange(6000)
    moving = np.stack([data.camera()[90 + t : 113 + t, 200:231] for t in range(11)]).astype(np.int32)
    tone = 0.4 * np.sin(time / 9 + np.sin(time / 300)) * np.exp(-time / 3000)
    turns = np.radians(100) * time[:70]
    helix = np.stack([2.3 * np.cos(turns), 2.3 * np.sin(turns), 1.5 * time[:70]], axis=1)
    return {
        "array-stacks": (moving, {"max_error": 6}),
        "array-noise": (random.integers(-900, 900, (9, 5, 12, 2)), {"max_error": 3}),
        "array-weights": (data.brick()[:128, :144].astype(np.int16), {"psnr": 40}),
        "audio": (np.float32([tone, tone[::-1]]).T, {"kind": "audio", "sample_rate": 8000, "kbps": 8}),
        "protein": (np.float32(helix), {"kind": "protein", "rmsd": 0.15}),
        "grey-eye": (data.camera()[60:130, 150:290], {"tune": "perceptual", "prior": _grey_prior()}),
    }


def main():
    FOLDER.mkdir(exist_ok=True)
    for name, (samples, options) in _cases().items():
        (FOLDER / f"{name}.rec").write_bytes(rec_dist.encode(samples, **options))
    lines = (f"{json.dumps(name)}: {json.dumps(observe(name))}" for name in _cases())
    (FOLDER / "samples.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
