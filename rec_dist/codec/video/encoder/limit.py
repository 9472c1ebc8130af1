"""The size or squared error that a video tile is to land on."""

from dataclasses import dataclass, replace

from rec_dist.codec.video.encoder.frames import FrameEncoder


@dataclass(frozen=True)
class Limit:
    """At most ``limit`` bytes or squared error."""

    by_size: bool
    limit: float
    slack: float = 1.0
    """See ``Goal``."""

    @property
    def least(self) -> float:
        """Within 1% of a size, and 0.2 dB of a quality."""
        return (
            min(0.99**self.slack * self.limit, self.limit - 3)
            if self.by_size
            else 0.957**self.slack * self.limit
        )

    @property
    def aim(self) -> float:
        return (self.least + self.limit) / 2

    def total(self, encoder: FrameEncoder) -> float:
        return encoder.writer.size if self.by_size else encoder.squared_error

    def holds(self, encoder: FrameEncoder) -> bool:
        return self.total(encoder) <= self.limit

    def lands(self, encoder: FrameEncoder) -> bool:
        """A tile with no error left has no use for more bytes."""
        return self.holds(encoder) and (
            self.total(encoder) >= self.least or (self.by_size and not encoder.squared_error)
        )

    def better(self, *encoders: FrameEncoder) -> FrameEncoder:
        """Of those within the limit the best, or else the nearest."""
        within = list(filter(self.holds, encoders))
        return (
            min(within, key=replace(self, by_size=not self.by_size).total)
            if within
            else min(encoders, key=self.total)
        )
