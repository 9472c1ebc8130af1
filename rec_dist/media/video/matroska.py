"""State in a Matroska or WebM header what PyAV has no way to ask FFmpeg for.

That is a pixel aspect, HDR mastering data, and the samples that an audio track starts with but does not play.
The video track is written with a long placeholder title, whose bytes then make room for them.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

_SEGMENT, _TRACKS, _TRACK, _VOID, _CHECKSUM = 0x18538067, 0x1654AE6B, 0xAE, 0xEC, 0xBF
_INFO, _DURATION = 0x1549A966, 0x4489
_NAME, _CODEC_PRIVATE, _CODEC_DELAY, _VIDEO, _COLOUR = 0x536E, 0x63A2, 0x56AA, 0xE0, 0x55B0
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT, _AS_A_RATIO = 0x54B0, 0x54BA, 0x54B2, 3
_MAX_CONTENT_LIGHT, _MAX_FRAME_LIGHT, _MASTERING, _RED_X = 0x55BC, 0x55BD, 0x55D0, 0x55D1
_HEAD_BYTES = 1 << 22
_VIDEO_ROOM, _AUDIO_ROOM = 256, 32
_OPUS_RATE = 48000


@dataclass(frozen=True)
class Amendments:
    """For a file whose first track is its video."""

    title: str = ""
    display_aspect: Fraction | None = None
    mastering: Sequence[float] = ()
    """x and y of red, green, blue and white, then the most and the least luminance. Zero where unknown."""
    light: Sequence[int] = ()
    """MaxCLL and MaxFALL."""
    delays: Mapping[int, Fraction] = field(default_factory=dict)
    """The seconds that a track does not play, by its index. Its blocks have been written that much later."""
    seconds: Fraction | None = None
    """How long the file plays. The muxer counts the delays in."""

    def __bool__(self) -> bool:
        return bool(self.display_aspect or self.mastering or self.light or self.delays)

    @property
    def placeholder(self) -> str:
        return self.title + "_" * (_VIDEO_ROOM + _AUDIO_ROOM * len(self.delays))

    def apply(self, path: Path) -> None:
        """Rewrite the header in place."""
        with path.open("r+b") as file:
            head = file.read(_HEAD_BYTES)
            segment = next(start for name, _, start, _ in _elements(head) if name == _SEGMENT)
            _, first, start, end = next(row for row in _elements(head, segment) if row[0] == _TRACKS)
            entries = (content for name, content in _children(head[start:end]) if name == _TRACK)
            tracks = _element(_TRACKS, _joined([(_TRACK, self._track(*row)) for row in enumerate(entries)]))
            room = end - first - len(tracks) - len(_element(_VOID, b""))
            if self.seconds is not None:
                _state_duration(file, head, segment, self.seconds)
            file.seek(first)
            file.write(tracks + _element(_VOID, bytes(room)))

    def _track(self, index: int, entry: bytes) -> bytes:
        own = dict(_children(entry))
        if index == 0:
            return _with(entry, {_NAME: self.title.encode(), _VIDEO: self._video(own[_VIDEO])})
        if index not in self.delays:
            return entry
        changes = {_CODEC_DELAY: round(self.delays[index] * 10**9).to_bytes(8)}
        if (header := own.get(_CODEC_PRIVATE, b"")).startswith(
            b"OpusHead"
        ):  # Browsers want the two to agree.
            skip = min(round(self.delays[index] * _OPUS_RATE), 2**16 - 1)
            changes[_CODEC_PRIVATE] = header[:10] + skip.to_bytes(2, "little") + header[12:]
        return _with(entry, changes)

    def _video(self, video: bytes) -> bytes:
        colour = dict(
            zip((_MAX_CONTENT_LIGHT, _MAX_FRAME_LIGHT), (n.to_bytes(4) for n in self.light), strict=False)
        )
        stated = [(name, struct.pack(">d", value)) for name, value in enumerate(self.mastering, _RED_X)]
        primaries, luminance = stated[:8] * any(self.mastering[:8]), stated[8:] * any(self.mastering[8:])
        colour[_MASTERING] = _joined(primaries + luminance)
        changes = {_COLOUR: _with(dict(_children(video)).get(_COLOUR, b""), colour)}
        if self.display_aspect:
            width, height = self.display_aspect.limit_denominator(2**15).as_integer_ratio()
            display = {_DISPLAY_WIDTH: width, _DISPLAY_HEIGHT: height, _DISPLAY_UNIT: _AS_A_RATIO}
            changes |= {name: value.to_bytes(4) for name, value in display.items()}
        return _with(video, changes)


def _state_duration(file: BinaryIO, head: bytes, segment: int, seconds: Fraction) -> None:
    _, _, info, info_end = next(row for row in _elements(head, segment) if row[0] == _INFO)
    for name, first, start, end in _elements(head[:info_end], info):
        if name == _CHECKSUM:  # It becomes padding.
            file.seek(first)
            file.write(bytes([_VOID]))
        elif name == _DURATION and end - start == 8:
            file.seek(start)
            file.write(struct.pack(">d", 1000 * seconds))  # FFmpeg's unit is always the millisecond.


def _elements(data: bytes, position: int = 0) -> Iterator[tuple[int, int, int, int]]:
    """Each element's ID, where it starts, and where its content starts and ends."""
    while position < len(data):
        size_at = position + 9 - data[position].bit_length()
        width = 9 - data[size_at].bit_length()
        size = int.from_bytes(data[size_at : size_at + width]) - (1 << 7 * width)
        yield int.from_bytes(data[position:size_at]), position, size_at + width, size_at + width + size
        position = size_at + width + size


def _children(data: bytes) -> list[tuple[int, bytes]]:
    """Without padding, or a checksum, which would no longer hold."""
    return [
        (name, data[start:end]) for name, _, start, end in _elements(data) if name not in (_VOID, _CHECKSUM)
    ]


def _element(name: int, content: bytes) -> bytes:
    """A void's size always takes eight bytes, so that it can fill any gap."""
    width = 8 if name == _VOID else ((len(content) + 1).bit_length() + 6) // 7
    return (
        name.to_bytes((name.bit_length() + 7) // 8)
        + (len(content) + (1 << 7 * width)).to_bytes(width)
        + content
    )


def _joined(children: Sequence[tuple[int, bytes]]) -> bytes:
    return b"".join(_element(*child) for child in children)


def _with(data: bytes, changes: Mapping[int, bytes]) -> bytes:
    """An element's content with children replaced, added, or removed if their new content is empty."""
    kept = [child for child in _children(data) if child[0] not in changes]
    return _joined(kept + [child for child in changes.items() if child[1]])
