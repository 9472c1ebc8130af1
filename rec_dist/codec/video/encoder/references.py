"""The encoder's pictures, and the search for a frame's motion among them."""

from functools import cached_property

import numpy as np

from rec_dist.codec.video.encoder.motion_search import Brightness, search_motion
from rec_dist.codec.video.format.motion_tree import Prices
from rec_dist.codec.video.format.order import Picture, References

_SATURATION = 32.0
"""See ``search_motion``."""


class SearchedPicture(Picture):
    @cached_property
    def brightness(self) -> Brightness:
        return Brightness(self.planes[0])


def find_motion(
    references: References[SearchedPicture],
    target: SearchedPicture,
    prices: Prices,
    steps: np.ndarray,
    smallest: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Leaves and field for a picture whose cells will be coded at ``steps[rows, columns]``."""
    link = target.link
    first, second = (picture.brightness for picture in references.pair(link))
    tolerance = 2 * np.log(2) * steps**2
    inherited = references.inherited(link)
    return search_motion(
        target.brightness, (first, second), inherited, link.mirror, prices, tolerance, _SATURATION, smallest
    )
