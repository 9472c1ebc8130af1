"""State a pixel aspect in a Matroska or WebM header, which PyAV has no way to ask FFmpeg for.

The track is written with a placeholder title, whose bytes then make room for the display size.
"""

import re
from fractions import Fraction
from pathlib import Path

PLACEHOLDER_TITLE = "room for aspect"
MUXER_OPTIONS = {"write_crc32": "0"}
"""A checksum of the header would no longer hold."""

_TITLE = b"\x53\x6e\x8f" + PLACEHOLDER_TITLE.encode()
_VIDEO_START = re.compile(rb"\xe0([\x80-\xec])(?=\xb0[\x81-\x84])")
"""The Video element, whose length takes one byte and still will when it has grown, then its PixelWidth."""
_UNKNOWN_UNIT, _VOID = b"\x54\xb2\x81\x04", b"\xec\x82\0\0"


def state_display_aspect(path: Path, aspect: Fraction) -> bool:
    """Rewrite the header in place. False if it is not laid out as expected, and so is left alone."""
    with path.open("r+b") as file:
        before, title, after = file.read(4096).partition(_TITLE)
        if not title or not (video := _VIDEO_START.search(after)):
            return False
        aspect = aspect.limit_denominator(2**15)
        width, height = (side.to_bytes(4) for side in aspect.as_integer_ratio())
        display = b"\x54\xb0\x84" + width + b"\x54\xba\x84" + height + b"\x54\xb2\x81\x03"
        content = after[video.end() :][: video[1][0] - 0x80].replace(_UNKNOWN_UNIT, _VOID) + display
        file.seek(len(before))
        file.write(after[: video.start()] + bytes([0xE0, 0x80 + len(content)]) + content)
    return True
