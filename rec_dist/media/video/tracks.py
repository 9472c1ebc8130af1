"""Carry a clip's audio tracks through, packet for packet, in a small container of their own."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import av

Span = tuple[Fraction, Fraction]
"""From and to, in seconds."""

_LEAD_SECONDS = 60
"""Added to stored times. Encoders start before zero, which NUT cannot state."""
_FORMAT = "nut"
"""It keeps any time base exactly."""
MUXER_OPTIONS = {"fflags": "+bitexact", "avoid_negative_ts": "disabled"}
"""The same bytes on every run, and no shift of the video's times to suit the audio's."""


def add_tracks(output: Any, tracks: list[Any]) -> dict[int, Any]:
    """For each track's index, a stream like it in ``output``."""
    streams = {}
    for track in tracks:
        streams[track.index] = stream = output.add_stream_from_template(track)
        stream.metadata.update(
            {key: track.metadata[key] for key in ("language", "title") if key in track.metadata}
        )
        stream.disposition = track.disposition
    return streams


def fitting_tracks(container: Any, muxer: str) -> list[Any]:
    """The audio tracks that a muxer can hold. Some refuse only when they write their header."""
    tracks = []
    for track in container.streams.audio:
        try:
            with av.open(io.BytesIO(), "w", format=muxer) as trial:
                add_tracks(trial, [track])
                trial.start_encoding()
        except (ValueError, av.FFmpegError):
            continue
        tracks.append(track)
    return tracks


def _moved_packets(
    container: Any, streams: dict[int, Any], span: Span | None, shift: Fraction
) -> Iterator[av.Packet]:
    """The packets that overlap ``span``, ``shift`` seconds later, addressed to ``streams``."""
    tracks = [container.streams[index] for index in streams]
    next_free = dict.fromkeys(streams, -(2**62))
    for packet in container.demux(tracks) if tracks else ():
        if not packet.size:
            continue
        index, unit = packet.stream.index, packet.time_base
        # Muxers insist on rising times, which a damaged or coarsely timed track may lack.
        start = max(next_free[index], 0) if packet.pts is None else max(packet.pts, next_free[index])
        next_free[index] = start + 1
        if span is None or (start * unit < span[1] and (start + (packet.duration or 1)) * unit > span[0]):
            packet.pts = packet.dts = start + round(shift / unit)
            packet.stream = streams[index]
            yield packet


def pack_audio(container: Any, span: Span | None) -> bytes:
    """The tracks of a freshly opened container. With a span, that part of them, moved to time zero."""
    buffer = io.BytesIO()
    count = 0
    with av.open(buffer, "w", format=_FORMAT, container_options=dict(MUXER_OPTIONS)) as output:
        streams = add_tracks(output, fitting_tracks(container, _FORMAT))
        for packet in _moved_packets(
            container, streams, span, _LEAD_SECONDS - (span[0] if span else Fraction(0))
        ):
            output.mux(packet)
            count += 1
    return buffer.getvalue() if count else b""


def tracks_left_out(container: Any) -> int:
    return len(container.streams.audio) - len(fitting_tracks(container, _FORMAT))


class AudioFeed:
    """Copies stored tracks into an output file, in step with its video."""

    def __init__(self, stored: Any, output: Any, span: Span | None) -> None:
        self._output = output
        streams = add_tracks(output, fitting_tracks(stored, output.format.name))
        self.left_out = len(stored.streams.audio) - len(streams)
        late = (span[0] + _LEAD_SECONDS, span[1] + _LEAD_SECONDS) if span else None
        self._packets = _moved_packets(stored, streams, late, -late[0] if late else Fraction(-_LEAD_SECONDS))

    def advance(self, seconds: Fraction | None) -> None:
        """Write the packets up to this time, or all that remain."""
        for packet in self._packets:
            start = (packet.pts or 0) * packet.time_base
            self._output.mux(packet)
            if seconds is not None and start >= seconds:
                return


@contextmanager
def audio_feed(blob: bytes | None, output: Any, span: Span | None) -> Iterator[AudioFeed | None]:
    """A feed of what ``pack_audio`` made, if there is any."""
    if not blob:
        yield None
        return
    with av.open(io.BytesIO(blob), format=_FORMAT, metadata_errors="replace") as stored:
        yield AudioFeed(stored, output, span)
