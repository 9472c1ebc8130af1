"""Write a clip through FFmpeg, with its sound, subtitles and tags, on a clock that starts at zero."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from rec_dist.media import carried
from rec_dist.media.array.write import stored_attributes
from rec_dist.media.audio.read import open_container
from rec_dist.media.video import describe, sound, subtitles, tracks
from rec_dist.media.video.clip import Clip
from rec_dist.media.video.colour import (
    RGB,
    UNSPECIFIED,
    Colour,
    planar_format,
    reformat,
    rgb_to_frame,
)
from rec_dist.media.video.matroska import Amendments
from rec_dist.media.video.planes import Framer, pixel_format
from rec_dist.media.video.timing import Timing
from rec_dist.yuv import FULL, LIMITED, SITINGS

_BT709 = 1
_FIELD_ORDERS = {"top": 2, "bottom": 3}
_LEEWAY_SECONDS = Fraction(1)
"""An older item has its source's clock, such as a broadcast's. One that starts later than this is reset."""
_MP4_TAGS = (
    *("title", "artist", "album", "album_artist", "composer", "date", "comment", "genre", "copyright"),
    *("description", "synopsis", "show", "episode_id", "network", "creation_time", "location", "timecode"),
)
"""MP4 has boxes for these. Any other needs QuickTime's table of keys, which fewer programs read."""
_OPTIONS = tracks.MUXER_OPTIONS | {"max_interleave_delta": "1000000"}
"""While it waits for the next subtitle, the muxer would otherwise hold ten seconds of frames."""


@dataclass(frozen=True)
class Encoding:
    muxer: str
    codec: str
    options: dict[str, str]
    deepest: int
    lossy_name: str | None = None

    @property
    def is_matroska(self) -> bool:
        return self.muxer in ("matroska", "webm")


_H264 = Encoding("mp4", "libx264", {"crf": "14", "preset": "fast"}, 10, "H.264")
ENCODINGS = {
    ".mkv": Encoding("matroska", "ffv1", {}, 16),
    ".mp4": _H264,
    ".m4v": _H264,
    ".mov": replace(_H264, muxer="mov"),
    ".webm": Encoding("webm", "libvpx-vp9", {"crf": "15", "b": "0", "cpu-used": "4"}, 8, "VP9"),
}


def write(path: Path, clip: Clip, encoding: Encoding) -> list[str]:
    layout, colour, depth, notes = _pixel_format(clip, encoding)
    tags = stored_attributes(clip.metadata, "clip tags")
    tags = describe.without_timecode(tags) if clip.numbers.start else tags
    unusual = not encoding.is_matroska and set(tags.get("file", ())) - set(_MP4_TAGS)
    options = _OPTIONS | ({"movflags": "use_metadata_tags"} if unusual else {})
    with (
        sound.stored(clip.metadata, clip.span[0] if clip.span else clip.timing.seconds(0)) as every,
        av.open(f"file:{path.absolute()}", "w", encoding.muxer, container_options=options) as output,
    ):
        held = [track for track in every if tracks.fits(track.stream, encoding.muxer)]
        notes += carried.no_place_for([carried.AUDIO]) if len(held) < len(every) else []
        if clip.span:
            timing, origin = clip.timing, clip.span[0]
        else:
            timing, origin = clip.timing.from_zero((track.start for track in held), _LEEWAY_SECONDS)
        stream = _add_video(output, clip, timing, encoding, layout, colour)
        audio, delays = _add_sound(output, held, clip.span, origin, encoding)
        ends = (tracks.end_of(packets[-1]) - delays.get(track.index, 0) for track, packets in audio)
        end = max([timing.seconds(-1), *ends])
        _add_descriptions(output, clip, tags, origin)
        amendments = (
            _amendments(clip, stream.metadata.get("title", ""), delays) if encoding.is_matroska else None
        )
        if amendments:
            stream.metadata["title"] = amendments.placeholder
        with subtitles.adding(clip.metadata, output, clip.span, origin) as (texts, lost):
            feed = tracks.Feed(output, audio + texts)
            _encode(output, stream, clip, timing, feed, _frames(clip, colour, depth, layout))
        languages = _languages(output)
    if amendments:
        replace(amendments, seconds=end).apply(path)
    return notes + lost + _missing_tags(path, tags, languages)


def _pixel_format(clip: Clip, encoding: Encoding) -> tuple[str, Colour, int, list[str]]:
    """FFmpeg's name for it, its colour description and depth, and notes on what it loses."""
    colour = clip.colour
    if encoding.lossy_name:
        colour = replace(colour, matrix=_BT709, range=LIMITED) if colour.matrix == RGB else colour
        depth = 8 if clip.depth == 8 else encoding.deepest
        layout = planar_format("yuv444p" if clip.height % 2 or clip.width % 2 else "yuv420p", depth)
        notes = [f"re-encoded lossily as {depth}-bit {encoding.lossy_name}, which adds error; .mkv does not"]
    elif clip.yuv:
        layout, depth, notes = pixel_format(clip.yuv, clip.depth), clip.depth, []
    else:
        # Players guess an unstated matrix from the size, and guess as the reader did only for small pictures.
        small = clip.height <= 576 and clip.width < 1280
        if small and (colour.matrix, clip.depth) == (UNSPECIFIED, 8) and colour.range != FULL:
            colour = replace(colour, matrix=RGB)
        depth, notes = clip.lossless_depth(colour)
        layout = planar_format("gbrp" if colour.matrix == RGB else "yuv444p", depth)
        if colour.matrix == RGB:
            colour, layout = replace(colour, range=FULL), "bgr0" if depth == 8 else layout
    return layout, colour, depth, notes


def _add_video(
    output: Any, clip: Clip, timing: Timing, encoding: Encoding, layout: str, colour: Colour
) -> Any:
    options = encoding.options | (_x264_options(clip) if encoding.codec == "libx264" else {})
    if clip.yuv and clip.yuv.siting:
        options["chroma_sample_location"] = SITINGS[clip.yuv.siting]
    stream = output.add_stream(encoding.codec, timing.rate.limit_denominator(65535), options)
    stream.width, stream.height, stream.pix_fmt = clip.width, clip.height, layout
    stream.time_base = stream.codec_context.time_base = timing.unit
    stream.codec_context.sample_aspect_ratio = clip.aspect
    colour.label(stream.codec_context)
    if clip.first_field:
        stream.codec_context.field_order = _FIELD_ORDERS[clip.first_field]
    if any(clip.orientation):
        stream.set_display_rotation(*clip.orientation)
    return stream


def _x264_options(clip: Clip) -> dict[str, str]:
    """H.264 states fields and mastering data in the stream itself."""
    fields, stated = clip.metadata.fields, []
    if "mastering" in fields:
        pattern = "mastering-display=G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({8},{9})"
        stated.append(pattern.format(*map(int, fields["mastering"])))
    if "light" in fields:
        stated.append("cll={},{}".format(*map(int, fields["light"])))
    if clip.first_field:
        stated.append("tff=1" if clip.first_field == "top" else "bff=1")
    return {"x264-params": ":".join(stated)} if stated else {}


def _add_sound(
    output: Any, sounds: Sequence[sound.Track], span: tracks.Span | None, origin: Fraction, encoding: Encoding
) -> tuple[subtitles.Added, dict[int, Fraction]]:
    """The streams with their packets, and for Matroska the seconds that each does not play.

    MP4 needs none: its muxer makes an edit list of the times before zero.
    """
    added, delays = [], {}
    for track in sounds:
        track.cut(span)
        if track.packets:
            track.restart(origin)
            added.append((stream := track.add_to(output), track.packets))
            if track.skip and encoding.is_matroska:
                delays[stream.index] = Fraction(track.skip, track.rate)
                tracks.move(track.packets, delays[stream.index])
    return added, delays


def _add_descriptions(output: Any, clip: Clip, tags: dict[str, Any], origin: Fraction) -> None:
    output.metadata.update(tags.get("file", {}))
    output.streams[0].metadata.update(tags.get("video", {}))
    stored = stored_attributes(clip.metadata, "chapters").get("list", [])
    if chapters := describe.chapters_within(stored, clip.span, origin):
        unit = Fraction(1, 1000)
        output.set_chapters(
            [
                {"id": number, "start": start, "end": max(start, end), "time_base": unit, "metadata": own}
                for number, (start, end, own) in enumerate(chapters, 1)
            ]
        )


def _amendments(clip: Clip, title: str, delays: dict[int, Fraction]) -> Amendments:
    fields = clip.metadata.fields
    units = [describe.CHROMATICITY_UNITS] * 8 + [describe.LUMINANCE_UNITS] * 2
    return Amendments(
        title,
        clip.aspect * clip.width / clip.height if clip.aspect != 1 else None,
        [value / unit for value, unit in zip(fields.get("mastering", ()), units, strict=False)],
        [int(value) for value in fields.get("light", ())],
        delays,
    )


def _frames(clip: Clip, colour: Colour, depth: int, layout: str) -> Iterator[av.VideoFrame]:
    """For the encoder."""
    reformatter, graph = VideoReformatter(), av.filter.Graph()
    if clip.yuv and clip.planes:
        framer = Framer(clip.yuv, clip.depth, clip.first_field)
        for own in map(framer.frame, clip.planes):
            colour.label(own)
            yield reformat(
                own, layout, reformatter, src_color_range=colour.range, dst_color_range=colour.range
            )
        return
    for rgb in clip.frames:
        frame: Any = rgb_to_frame(rgb, clip.signal.peak, colour, depth)
        if clip.first_field:  # Only a filter can mark a frame as interlaced.
            if not graph.configured:
                source = graph.add_buffer(
                    None, frame.width, frame.height, frame.format, time_base=clip.timing.unit
                )
                marker = graph.add("setfield", f"{clip.first_field[0]}ff")
                graph.link_nodes(source, marker, graph.add("buffersink")).configure()
            graph.push(frame)
            frame = graph.pull()
        yield reformat(frame, layout, reformatter)


def _encode(
    output: Any,
    stream: Any,
    clip: Clip,
    timing: Timing,
    feed: tracks.Feed,
    frames: Iterator[av.VideoFrame],
) -> None:
    def mux(packets: list[av.Packet]) -> None:
        for packet in packets:
            place = int(np.searchsorted(timing.ticks, packet.pts or 0))
            packet.duration = int(timing.ticks[place + 1] - timing.ticks[place])
            output.mux(packet)
            feed.advance(timing.seconds(place))

    for place, frame in enumerate(frames):
        frame.pts, frame.time_base = int(timing.ticks[place]), timing.unit
        mux(stream.encode(frame))
    mux(stream.encode(None))
    feed.advance()


def _missing_tags(path: Path, tags: dict[str, Any], languages: set[str]) -> list[str]:
    """Found by reading the file back: which container holds which tag is FFmpeg's affair."""
    if not tags and not languages:
        return []
    with open_container(path) as written:
        found = {name.lower() for name in (*written.metadata, *written.streams[0].metadata)}
        unstated = languages - _languages(written)
    missing = [name for own in tags.values() for name in own if name.lower().replace(" ", "_") not in found]
    missing += [f"language {code}" for code in sorted(unstated)]
    return [f"this format has no place for some tags ({', '.join(missing)})"] if missing else []


def _languages(container: Any) -> set[str]:
    return {stream.metadata.get("language", "und") for stream in container.streams} - {"und"}
