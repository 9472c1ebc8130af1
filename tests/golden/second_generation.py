"""What the golden files of the second generation and of version 2 of the containers decode to."""

import json
from pathlib import Path

import numpy as np
from golden.observe import fingerprint

import rec_dist
from rec_dist.jobs.decoding import ItemDecoder
from rec_dist.media.base import full_region
from rec_dist.storage.locations import Location
from rec_dist.storage.rec import RecFile

FOLDER = Path(__file__).parent / "generation2"


def observe(name):
    """A clip that was coded in its planes gives those. Their RGB is FFmpeg's, and may change with it."""
    coded = RecFile.open(Location.parse(FOLDER / f"{name}.rec"))
    if coded.header.signal.yuv:
        return fingerprint(ItemDecoder(coded).read_planes(full_region(coded.header.signal.shape)))
    return fingerprint(np.ma.filled(rec_dist.decode(FOLDER / f"{name}.rec"), -1))


def read_expected(group):
    return json.loads((FOLDER / f"{group}.json").read_text())
