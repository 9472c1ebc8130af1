"""What every codec offers."""

from collections.abc import Callable

import numpy as np

BlockSearch = Callable[..., np.ndarray]
