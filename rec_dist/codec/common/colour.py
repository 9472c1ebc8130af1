"""The orthonormal colour transform: luma, red minus blue, green minus the other two."""

import numpy as np

RGB_TO_OPPONENT = np.array([[1, 1, -1], [1, 0, 2], [1, -1, -1]]) / np.sqrt([3, 2, 6])
"""``rgb @ RGB_TO_OPPONENT``; its transpose is its inverse."""
