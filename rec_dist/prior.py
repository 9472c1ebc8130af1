"""A prior: what the encoder and the decoder share."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Prior:
    """Named arrays and a JSON header, which holds at least ``preset`` and ``kind``."""

    header: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray]

    @property
    def preset(self) -> str:
        return str(self.header["preset"])

    @property
    def kind(self) -> str:
        return str(self.header["kind"])

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the content, in hexadecimal. Containers name their prior by it."""
        names = sorted(self.arrays)
        layout = [[name, self.arrays[name].dtype.name, list(self.arrays[name].shape)] for name in names]
        hasher = hashlib.sha256(json.dumps([self.header, layout], sort_keys=True).encode())
        for name in names:
            array = self.arrays[name]
            hasher.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
        return hasher.hexdigest()
