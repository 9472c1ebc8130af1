"""A clip's subtitle tracks. They are stored as Matroska, and text is converted where an output needs it."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import av

from rec_dist.media.audio.read import open_container
from rec_dist.media.base import Metadata, pack_blob, unpack_blob
from rec_dist.media.video import tracks
from rec_dist.media.video.tracks import Span

_STORE = "matroska"
_TEXT_CODECS = {"matroska": "ass", "mp4": "mov_text", "mov": "mov_text", "webm": "webvtt"}
_NEVER = Fraction(2**40)
_FIRST_CODEC = "FIRST_CODEC"
"""A stored track's tag for what it was converted from."""

Added = list[tuple[Any, list[av.Packet]]]
"""Streams of an output, each with its packets."""


def pack(path: Path, span: Span | None, origin: Fraction) -> tuple[Metadata, list[str]]:
    """The subtitles of a file, within ``span`` if there is one and timed from ``origin``, and notes."""
    buffer = io.BytesIO()
    try:
        with open_container(path) as container, tracks.storing(buffer, _STORE) as output:
            added, lost = _added(container, output, span, origin)
            tracks.Feed(output, added).advance()
    except av.FFmpegError:  # They are not worth the clip.
        added, lost = [], ["damaged subtitles"]
    blobs = {"subtitles": pack_blob(buffer.getvalue())} if added else {}
    return Metadata({}, blobs), [f"left out: {', '.join(lost)}"] if lost else []


@contextmanager
def adding(
    metadata: Metadata, output: Any, span: Span | None, origin: Fraction
) -> Iterator[tuple[Added, list[str]]]:
    """The stored tracks as streams of ``output`` whose time zero is ``origin``, and notes."""
    if "subtitles" not in metadata.blobs:
        yield [], []
        return
    with tracks.open_stored(unpack_blob(metadata.blobs["subtitles"]), _STORE) as stored:
        added, lost = _added(stored, output, span, origin)
        for stream, _ in added:
            stream.metadata.pop(_FIRST_CODEC, None)
        yield added, [f"this format has no place for {', '.join(lost)}; .mkv has"] if lost else []


def _added(container: Any, output: Any, span: Span | None, origin: Fraction) -> tuple[Added, list[str]]:
    """With words for what is lost."""
    added, lost, muxer = [], [], output.format.name
    for index, every in tracks.packets_by_track(container, container.streams.subtitles).items():
        track = container.streams[index]
        if not (
            packets := tracks.overlapping(
                [one for one in every if one.pts is not None], span or (origin, _NEVER)
            )
        ):
            continue
        if track.codec_context is not None and tracks.fits(track, muxer):
            stream = tracks.add_like(output, track)
        elif track.codec_context is not None and track.codec_context.codec.text_sub:
            stream, packets, damaged = _converted(track, packets, output, _TEXT_CODECS[muxer])
            lost += ["damaged subtitles"] * damaged
            if _TEXT_CODECS[muxer] not in ("ass", track.metadata.get(_FIRST_CODEC)):
                lost.append("the subtitles' finer styling and overlaps")
        else:
            lost.append(
                f"subtitles in {track.codec_context.name if track.codec_context else 'an unknown format'}"
            )
            continue
        _restart(packets, origin)
        added.append((stream, packets))
    return added if any(packets for _, packets in added) else [], list(dict.fromkeys(lost))


def _converted(
    track: Any, packets: Sequence[av.Packet], output: Any, codec: str
) -> tuple[Any, list[av.Packet], bool]:
    """A new stream, its packets, and whether some could not be read."""
    decoder, stream = track.codec_context, output.add_stream(codec)
    decoder.open(strict=False)
    stream.codec_context.subtitle_header = decoder.subtitle_header
    stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
    tracks.copy_labels(track, stream)
    stream.metadata[_FIRST_CODEC] = decoder.name
    converted, damaged = [], False
    for packet in packets:
        try:
            cue = decoder.decode2(packet)
            if cue and any(part.dialogue for part in cue):  # MP4 fills the pauses with empty cues.
                made = stream.codec_context.encode_subtitle(cue)
                made.time_base, made.pts, made.duration = packet.time_base, packet.pts, packet.duration
                converted.append(made)
        except av.FFmpegError:
            damaged = True
    return stream, converted, damaged


def _restart(packets: list[av.Packet], origin: Fraction) -> None:
    """Make ``origin`` time zero. A cue that began earlier begins then."""
    packets.sort(key=tracks.start_of)
    tracks.move(packets, -origin)
    for packet in packets:
        if (early := -(packet.pts or 0)) > 0:
            packet.pts = packet.dts = 0
            packet.duration = max((packet.duration or 0) - early, 0)
