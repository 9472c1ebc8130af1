"""The second generation's networks for what is left of a video frame once it has been predicted.

They run only on the blocks that are coded. The finest level has one channel, since most clips have no chroma
there; one that has takes the same network for each.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from rec_dist.codec.common.layers import Array, join
from rec_dist.codec.pyramid.format.integer_network import (
    IntegerArchitecture,
    IntegerNetwork,
    IntegerWidths,
    Layers,
    Windows,
)
from rec_dist.codec.pyramid.format.network import Architecture, Gain, Pass

GUIDES = 9
"""Of each channel: the prediction's two slopes and three details, and four bands of the difference."""
HINTS = 4
"""After the guides: how unevenly and how fast things move, how far off the references are, and chroma."""

_FINE = IntegerWidths(32, 32, 16, 16, 16, 16, 3, (0, 0, 1), (Pass(0, 3, (0, 1, 0)), Pass(0, 3, (1, 0, 1))))
_COARSE = IntegerWidths(
    64, 32, 32, 32, 16, 16, 3, (1, 0, 0, 1), (Pass(0, 2, (0, 1)), Pass(0, 2, (1, 0)), Pass(2, 9))
)


@dataclass(frozen=True)
class ResidualArchitecture(IntegerArchitecture):
    sees_finer: ClassVar[bool] = False
    guides: int = 2
    fine: IntegerWidths = _FINE
    coarse: IntegerWidths = _COARSE
    blockwise: bool = True
    """What tells it apart in a prior's header."""

    def at(self, level: int) -> Architecture:
        return self if level else replace(self, channels=1)

    def outputs(self, level: int) -> list[int]:
        """The coarse network's last output is the log odds that the finer level is coded there."""
        *heads, last = super().outputs(level)
        return [*heads, last + (level > 0)]

    def guide_channels(self, level: int) -> int:
        return GUIDES * self.at(level).channels + HINTS

    def probes(self, level: int) -> dict[str, Windows]:
        side = self.widths(level).side
        luma: dict[str, Windows] = {"probe": ((side, side, 2 + GUIDES),)}
        return luma | {"tint": ((side, side, 4), (1, 1, 2 * GUIDES))} if level else luma

    def bind(self, level: int, layers: Layers) -> IntegerNetwork:
        return ResidualNetwork(self, level, layers)


class ResidualNetwork(IntegerNetwork):
    """``coarse`` and the gain's field may have a row and a column more than ``guide``, for its slopes."""

    def _probe(self, coarse: Array, guide: Array, gain: Gain) -> list[tuple[Array, Array]]:
        layers, (_, height, width, _), channels = self._layers, guide.shape, coarse.shape[3]
        slopes = (layers.slopes(coarse / gain.field, 2) * gain.field)[:, :height, :width]
        probes = [layers.filter("probe", join(slopes[..., ::channels], guide[..., :GUIDES]))]
        if channels > 1:
            tints = join(slopes[..., 1:3], slopes[..., 4:6])
            probes.append(layers.filter("tint", tints, guide[..., GUIDES:-HINTS]))
        return probes
