"""The inputs of the store that was stopped half-way. Resuming needs them again, to the bit."""

from pathlib import Path

import numpy as np

STOPPED_OPTIONS = {"psnr": 32, "tile": 32, "effort": "fast", "workers": 0}


def pattern(height, width, number):
    """uint8 ``[height, width, 3]``, made with integers alone."""
    y, x, channel = np.indices((height, width, 3))
    waves = abs((x * (5 + number) + y * y // 8 + 40 * channel) % 256 - 128)
    return (waves + 60 * ((x // 11 + y // 7) % 2) + (x * y * 7 + number) % 13).astype(np.uint8)


def stopped_inputs(folder):
    """The job was killed after the first two, and two of the third's six tiles."""
    file = Path(folder) / "file.ppm"
    file.write_bytes(b"P6 24 20 255\n" + pattern(20, 24, 0).tobytes())
    return {"file": file, "array": pattern(20, 40, 1), "half": pattern(64, 80, 2), "new": pattern(24, 24, 3)}
