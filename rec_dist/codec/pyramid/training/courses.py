"""The networks and the crops with which each kind of signal is trained."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rec_dist.codec.pyramid.format.integer_network import IntegerArchitecture, IntegerWidths
from rec_dist.codec.pyramid.format.network import Architecture, Pass
from rec_dist.codec.pyramid.training.crops import CropSource, FileCrops


@dataclass(frozen=True)
class Course:
    """How to train for one kind of signal."""

    architecture: Architecture
    open_crops: Callable[[Sequence[Path]], CropSource]
    windows: tuple[tuple[int, int], ...] = ((64, 128), (128, 128), (256, 256), (256, 256), (256, 256))
    """The samples that each level sees; each divides the next. A real tile may have more levels."""
    crops: int = 6
    """In one batch."""
    tile_size: tuple[int, int] = (512, 512)
    """Of the crops from which the weight latents are learned."""


_BY_BAND = Pass(0, 1), Pass(1, 2), Pass(2, 3)
_WAVEFRONT = Pass(0, 1, 0), Pass(0, 2, (1, 0)), Pass(1, 3, (1, 0)), Pass(2, 3, 1)
_FINE_ARRAY = IntegerWidths(32, 32, 16, 16, 16, 16, 5, (0, 0, 0, 0, 0), _WAVEFRONT)
_COARSE_ARRAY = IntegerWidths(48, 32, 32, 32, 16, 32, 5, (1, 0, 0, 0, 1), _WAVEFRONT)
_SOUND = IntegerWidths(32, 32, 16, 16, 16, 16, 5, (0, 0, 0, 1), _BY_BAND)
_TRACE = IntegerWidths(48, 32, 32, 32, 16, 32, 5, (1, 0, 0, 0), _BY_BAND)

COURSES = {
    "image": Course(IntegerArchitecture(), FileCrops("image", (3 / 255, 60 / 255)).load),
    "array": Course(
        IntegerArchitecture(1, guides=2, fine=_FINE_ARRAY, coarse=_COARSE_ARRAY),
        FileCrops("array", (5e-4, 3e-2)).load,
        windows=((64, 128), *[(128, 128)] * 4),
        crops=8,
        tile_size=(256, 256),
    ),
    "audio": Course(
        IntegerArchitecture(1, transform="lazy", centred=False, fine=_SOUND, coarse=_SOUND),
        FileCrops("audio", (4e-4, 2e-2)).load,
        windows=((64, 256),) * 5,
        crops=4,
        tile_size=(256, 256),
    ),
    "protein": Course(
        IntegerArchitecture(axes=1, fine=_TRACE, coarse=_TRACE),
        FileCrops("protein", (5e-4, 1e-2)).load,
        windows=((1, 128),) * 5,
        crops=36,
        tile_size=(1, 256),
    ),
}
