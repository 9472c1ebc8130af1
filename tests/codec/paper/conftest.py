import numpy as np
import pytest
from support.paper import TINY, smooth_pictures

from rec_dist.native.compilation import enable_compilation_cache
from rec_dist.pipelines.train_paper import train_paper


@pytest.fixture(scope="session")
def tiny_run():
    """A prior of 2 bpp, and its rounds."""
    enable_compilation_cache()
    rounds = []
    items = smooth_pictures(TINY.items).astype(np.float32) / 255 - 0.5
    return train_paper(items, TINY, 2.0, workers=0, report=rounds.append), rounds


@pytest.fixture(scope="session")
def tiny_prior(tiny_run):
    return tiny_run[0]
