"""What audio and subtitle tracks share: each is carried packet for packet, in a container of its own."""

import heapq
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import av

Span = tuple[Fraction, Fraction]
"""From and to, in seconds."""

MUXER_OPTIONS = {"fflags": "+bitexact", "avoid_negative_ts": "disabled"}
"""The same bytes on every run, and no shift of the video's times to suit the audio's."""


def copy_labels(track: Any, stream: Any) -> None:
    labels = {key.lower(): text for key, text in track.metadata.items()}
    stream.metadata.update({key: labels[key] for key in ("language", "title") if key in labels})
    stream.disposition = track.disposition


def add_like(output: Any, track: Any) -> Any:
    stream = output.add_stream_from_template(track)
    copy_labels(track, stream)
    return stream


def fits(track: Any, muxer: str) -> bool:
    """Whether a muxer can hold a track. Some refuse only when they write their header."""
    try:
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            add_like(trial, track)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True


def packets_by_track(container: Any, tracks: Sequence[Any]) -> dict[int, list[av.Packet]]:
    """Of a freshly opened container, by each track's index."""
    found: dict[int, list[av.Packet]] = {track.index: [] for track in tracks}
    for packet in container.demux(tracks) if tracks else ():
        if packet.size:
            found[packet.stream.index].append(packet)
    return found


def start_of(packet: av.Packet) -> Fraction:
    return (packet.pts or 0) * packet.time_base


def end_of(packet: av.Packet) -> Fraction:
    return ((packet.pts or 0) + (packet.duration or 1)) * packet.time_base


def overlapping(packets: Sequence[av.Packet], span: Span | None) -> list[av.Packet]:
    return [one for one in packets if span is None or (start_of(one) < span[1] and end_of(one) > span[0])]


def move(packets: Sequence[av.Packet], seconds: Fraction) -> None:
    ticks = round(seconds / packets[0].time_base) if packets else 0
    for packet in packets:
        packet.pts = packet.dts = (packet.pts or 0) + ticks


@contextmanager
def storing(buffer: io.BytesIO, muxer: str) -> Iterator[Any]:
    with av.open(buffer, "w", format=muxer, container_options=dict(MUXER_OPTIONS)) as output:
        yield output


def open_stored(blob: bytes, muxer: str) -> Any:
    return av.open(io.BytesIO(blob), format=muxer, metadata_errors="replace")


class Feed:
    """Writes the packets of some tracks into an output file, in order of time."""

    def __init__(self, output: Any, tracks: Iterable[tuple[Any, Sequence[av.Packet]]]) -> None:
        """Each track is a stream of ``output``, and its packets."""
        self._output = output
        addressed = ([(start_of(one), stream, one) for one in packets] for stream, packets in tracks)
        self._rows = heapq.merge(*addressed, key=lambda row: row[0])
        self._next = next(self._rows, None)

    def advance(self, seconds: Fraction | None = None) -> None:
        """Write the packets up to this time, or all that remain."""
        while self._next and (seconds is None or self._next[0] <= seconds):
            _, stream, packet = self._next
            packet.stream = stream
            self._output.mux(packet)
            self._next = next(self._rows, None)
