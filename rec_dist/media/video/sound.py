"""A clip's audio tracks, with what their containers say of where each one starts and stops playing."""

import io
import itertools
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.packet import PacketSideData, packet_sidedata_type_from_literal

from rec_dist.media.audio.describe import layout_fields
from rec_dist.media.audio.read import open_container
from rec_dist.media.base import Metadata
from rec_dist.media.video import tracks
from rec_dist.media.video.tracks import Span, end_of, start_of

_STORES = {"audio": "nut", "audio.mka": "matroska"}
"""A track goes to the first of these blobs whose container takes it. NUT keeps any time base exactly."""
_LEAD_SECONDS = 60
"""Added to stored times. Encoders start before zero, which NUT cannot state."""
_SKIPS = struct.Struct("<IIxx")
"""FFmpeg's side data: the samples that do not play at a packet's start, and at its end."""
_RUN_IN_SECONDS = Fraction(8, 100)
"""What Opus and MP3 must decode before their output is right. Other codecs need one packet."""
_ROUNDING_SECONDS = Fraction(1, 1000)


@dataclass
class Track:
    stream: Any
    packets: list[av.Packet]
    skip: int = 0
    """The samples at the start that are decoded but not played: an encoder's priming, or cut by an edit."""
    trim: int = 0
    """The same at the end."""
    layout: str | None = None

    @property
    def rate(self) -> int:
        return int(self.stream.codec_context.sample_rate) or 1

    @property
    def start(self) -> Fraction:
        """When it begins to play."""
        return start_of(self.packets[0]) + Fraction(self.skip, self.rate)

    def cut(self, span: Span | None) -> None:
        """Keep the packets that overlap ``span``."""
        kept = tracks.overlapping(self.packets, span)
        if kept:
            dropped = round((start_of(kept[0]) - start_of(self.packets[0])) * self.rate)
            self.skip, self.trim = max(self.skip - dropped, 0), self.trim * (kept[-1] is self.packets[-1])
        self.packets = kept

    def restart(self, origin: Fraction) -> None:
        """Make ``origin`` time zero. What would play before it is skipped."""
        early = origin - self.start
        if early > _ROUNDING_SECONDS:
            self.skip += round(early * self.rate)
        # Less than that early is a container's rounding, and not worth a sample of the sound.
        tracks.move(self.packets, -min(origin, self.start))

    def add_to(self, output: Any) -> Any:
        stream = tracks.add_like(output, self.stream)
        if self.layout and av.AudioLayout(self.layout).nb_channels == stream.codec_context.channels:
            stream.codec_context.layout = self.layout
        if self.trim:
            data = PacketSideData(packet_sidedata_type_from_literal("skip_samples"), _SKIPS.size)  # type: ignore[call-arg]
            data.update(_SKIPS.pack(0, self.trim))
            self.packets[-1].set_sidedata(data)
        return stream


def starts(container: Any) -> list[Fraction]:
    """When each audio track of a freshly opened container begins to play."""
    leading: dict[int, list[av.Packet]] = {stream.index: [] for stream in container.streams.audio}
    found = []
    for packet in container.demux(container.streams.audio) if leading else ():
        if packet.size and packet.stream.index in leading and packet.stream.codec_context:
            leading[packet.stream.index].append(packet)
            if not packet.is_discard:
                found.append(_played(packet.stream, leading.pop(packet.stream.index)).start)
        if not leading:
            break
    return found


def pack(path: Path, span: Span | None, origin: Fraction) -> tuple[Metadata, list[str]]:
    """The audio tracks of a file, within ``span`` if there is one and timed from ``origin``, and notes."""
    blobs: dict[str, bytes] = {}
    details: list[list[Any]] = []
    with open_container(path) as container:
        streams = container.streams.audio
        homes = {s.index: next((n for n in _STORES if tracks.fits(s, _STORES[n])), None) for s in streams}
        found = tracks.packets_by_track(container, [stream for stream in streams if homes[stream.index]])
        every = [_played(container.streams[index], packets) for index, packets in found.items() if packets]
        for track in every:
            track.cut(span)
            if track.packets:
                track.restart(origin)
        for name, muxer in _STORES.items():
            if own := [track for track in every if track.packets and homes[track.stream.index] == name]:
                details += map(_details, own)
                blobs[name] = _stored(own, muxer)
    notes = ["an audio track of an unknown format is left out"] if None in homes.values() else []
    return Metadata({"audio ends": details} if details else {}, blobs), notes


def _skips(packet: av.Packet) -> tuple[int, int]:
    data = packet.get_sidedata("skip_samples")
    return _SKIPS.unpack(bytes(data)) if data.data_size == _SKIPS.size else (0, 0)


def _played(stream: Any, packets: list[av.Packet]) -> Track:
    """Without the packets that an edit list hides, but for those that the decoder needs to get going."""
    track = Track(stream, packets, _skips(packets[0])[0], _skips(packets[-1])[1])
    track.layout = layout_fields(stream).get("channel_layout")
    hidden = list(itertools.takewhile(lambda packet: packet.is_discard, packets))
    run_in = [one for one in hidden if one is hidden[-1] or end_of(one) > track.start - _RUN_IN_SECONDS]
    if len(run_in) < len(hidden) and not any(name in stream.codec_context.name for name in ("opus", "mp3")):
        run_in = hidden[-1:]  # A cut. An encoder's own priming is shorter, and stays whole.
    kept = run_in * bool(track.skip) + [packet for packet in packets if not packet.is_discard]
    if kept and hidden:
        track.skip = max(round((track.start - start_of(kept[0])) * track.rate), 0)
    # Muxers insist on rising times, which a damaged or coarsely timed track may lack.
    for before, packet in zip([None, *kept], kept, strict=False):
        if before is not None and packet.pts is None:
            packet.pts = (before.pts or 0) + (before.duration or 1)
        packet.pts = max(packet.pts or 0, -(2**62) if before is None else (before.pts or 0) + 1)
    track.packets = kept
    return track


def _details(track: Track) -> list[Any]:
    """What the store cannot say: the samples skipped, trimmed and in the last packet, and any layout."""
    last = track.packets[-1]
    samples = round((last.duration or 0) * last.time_base * track.rate)
    return [track.skip, track.trim, samples, *filter(None, [track.layout])]


def _stored(own: Sequence[Track], muxer: str) -> bytes:
    for track in own:
        tracks.move(track.packets, Fraction(_LEAD_SECONDS))
    buffer = io.BytesIO()
    with tracks.storing(buffer, muxer) as output:
        tracks.Feed(
            output, [(tracks.add_like(output, track.stream), track.packets) for track in own]
        ).advance()
    return buffer.getvalue()


@contextmanager
def stored(metadata: Metadata, video_start: Fraction) -> Iterator[list[Track]]:
    """The tracks that ``pack`` stored, on the clock of the stored frames."""
    found: list[Track] = []
    details = iter(metadata.fields.get("audio ends", ()))
    with ExitStack() as stack:
        for name, muxer in _STORES.items():
            if blob := metadata.blobs.get(name):
                container = stack.enter_context(tracks.open_stored(blob, muxer))
                for index, packets in tracks.packets_by_track(container, container.streams.audio).items():
                    if packets:
                        tracks.move(packets, Fraction(-_LEAD_SECONDS))
                        track = Track(container.streams[index], packets)
                        found.append(_restored(track, next(details, None), video_start))
        yield found


def _restored(track: Track, details: Sequence[Any] | None, video_start: Fraction) -> Track:
    packets = track.packets
    # A muxer ends a track where its last packet does, and would hide one that has no duration.
    for packet, following in itertools.pairwise(packets):
        packet.duration = packet.duration or (following.pts or 0) - (packet.pts or 0)
    if details:
        track.skip, track.trim, samples = (min(max(int(value), 0), 2**31) for value in details[:3])
        track.layout = next(iter(details[3:]), None)
        packets[-1].duration = round(Fraction(samples, track.rate) / packets[-1].time_base)
    else:  # An older item has no details, and only its negative times tell what is not played.
        track.skip = max(round((min(video_start, Fraction(0)) - track.start) * track.rate), 0)
    packets[-1].duration = packets[-1].duration or packets[max(len(packets) - 2, 0)].duration
    return track
