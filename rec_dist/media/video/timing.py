"""What a clip keeps beside its pixels: when each frame is shown, and how."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.media.base import Metadata, pack_blob, unpack_blob
from rec_dist.records import Signal

DEFAULT_RATE = Fraction(25)
"""For frames that come with no times."""
_MILLISECOND = Fraction(1, 1000)


@dataclass(frozen=True)
class Timing:
    """Frame ``i`` is shown from ``ticks[i] * unit`` seconds. One more tick ends the last frame."""

    unit: Fraction
    ticks: np.ndarray
    rate: Fraction
    """The nominal frames a second."""

    @classmethod
    def steady(cls, count: int, rate: Fraction, start: Fraction = Fraction(0)) -> "Timing":
        unit = Fraction(1, int(np.lcm(rate.numerator, start.denominator)))
        return cls(unit, int(start / unit) + np.arange(count + 1) * int(1 / rate / unit), rate)

    def seconds(self, frame: int) -> Fraction:
        return int(self.ticks[frame]) * self.unit

    def cut(self, frames: range) -> "Timing":
        """The timing of some frames, which start at time zero unless they are the whole clip."""
        if len(frames) == len(self.ticks) - 1:
            return self
        return Timing(
            self.unit, self.ticks[frames.start : frames.stop + 1] - self.ticks[frames.start], self.rate
        )

    def from_zero(self, sound_starts: Iterable[Fraction], leeway: Fraction) -> tuple["Timing", Fraction]:
        """On a clock that starts with the first picture or sound, and that moment on this clock.

        A clip that starts within ``leeway`` of zero keeps its times.
        """
        start = self.seconds(0)
        earliest = min([start, *sound_starts])
        if start >= 0 and abs(earliest) <= leeway:
            return self, Fraction(0)
        finer = 1 if self.unit <= _MILLISECOND or earliest == start else (self.unit / _MILLISECOND).numerator
        unit = self.unit / finer
        moved = Timing(unit, (self.ticks - self.ticks[0]) * finer + (start - earliest) // unit, self.rate)
        return moved, start - moved.seconds(0)

    def is_steady(self) -> bool:
        """Whether the frames are at the nominal rate, as nearly as the unit can say."""
        ideal = self.ticks[0] + np.arange(len(self.ticks)) * float(1 / self.rate / self.unit)
        misses = np.abs(self.ticks - ideal) - (0.5 if self.unit <= _MILLISECOND else 0.0)
        # The last tick is a sum of two rounded numbers.
        return bool(misses[:-1].max() < 1e-6 and misses[-1] < 1)

    def metadata(self, fields: dict[str, Any], blobs: dict[str, bytes]) -> Metadata:
        """These fields and blobs, and the timing."""
        fields = fields | {"fps": str(self.rate)}
        if self.is_steady():
            return Metadata(fields | ({"start": str(self.seconds(0))} if self.ticks[0] else {}), blobs)
        gaps = np.diff(self.ticks, prepend=0).astype("<i8").tobytes()
        return Metadata(fields | {"tick": str(self.unit)}, blobs | {"times": pack_blob(gaps)})


def fraction(text: object) -> Fraction:
    """A stored ``n/d``. Not ``Fraction(text)``, which would take an exponent of any size."""
    numerator, _, denominator = str(text).partition("/")
    if abs(int(numerator)) >= 2**62 or not 0 < int(denominator or 1) < 2**31:
        raise ValueError(f"{text} is not a usable fraction")
    return Fraction(int(numerator), int(denominator or 1))


def stored_timing(count: int, metadata: Metadata) -> Timing:
    """The inverse of ``Timing.metadata``."""
    fields = metadata.fields
    try:
        rate = fraction(fields.get("fps", DEFAULT_RATE))
        if "times" not in metadata.blobs:
            timing = Timing.steady(count, rate, fraction(fields.get("start", 0)))
        else:
            gaps = np.frombuffer(unpack_blob(metadata.blobs["times"]), "<i8")
            timing = Timing(fraction(fields["tick"]), np.cumsum(gaps), rate)
    except (ValueError, KeyError, ArithmeticError) as error:
        raise CorruptError(f"the stored frame times are damaged ({error})") from error
    if len(timing.ticks) != count + 1 or min(timing.rate, timing.unit, np.diff(timing.ticks).min()) <= 0:
        raise CorruptError("the stored frame times do not fit the clip")
    return timing


def duration_seconds(signal: Signal, metadata: Metadata) -> float | None:
    """None for a clip that came with no times."""
    if "fps" not in metadata.fields:
        return None
    timing = stored_timing(signal.shape[0], metadata)
    return float(timing.seconds(-1) - timing.seconds(0))


def select_frames(name: object, count: int, frames: slice | None) -> range:
    """The frames that a user's ``a:b`` names, of which there must be some."""
    frames = frames or slice(None)
    if frames.step not in (None, 1):
        raise InputError(f"{name}: frames are selected as a:b, with no stride")
    if not (chosen := range(count)[frames]):
        raise InputError(f"{name}: has {count} frames, and none of them is selected")
    return chosen
