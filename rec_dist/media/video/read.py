"""Read any clip that FFmpeg opens, decoding only from the key frame before the frames asked for."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from rec_dist.errors import InputError
from rec_dist.limits import check_shape
from rec_dist.media.audio.read import open_container
from rec_dist.media.base import Metadata, Source, full_region, reading, region_shape
from rec_dist.media.detect import detect_format
from rec_dist.media.video import describe, sound, subtitles
from rec_dist.media.video.colour import Colour, depth_of, frame_to_rgb, plane_views, sample_type
from rec_dist.media.video.pictures import AnimationSource, FolderSource
from rec_dist.media.video.planes import planar, yuv_of
from rec_dist.media.video.timing import DEFAULT_RATE, Timing, select_frames
from rec_dist.records import Region, Signal
from rec_dist.yuv import Yuv, joined

_TIMED_FORMATS = ("mov", "matroska", "yuv4mpegpipe", "ivf", "nut", "flv")
"""These give each frame one packet, and each packet its presentation time."""
_HIDDEN_FRAME_CODECS = ("vp8", "mpeg4")
"""These have packets that show no frame."""
_NEAR_FRAMES = 40
"""To skip fewer, decoding on is likely quicker than going back to a key frame."""
_LEEWAY_SECONDS = Fraction(1, 10)
"""A start this near zero is an encoder's delay, not another clock, and the frames keep their times."""
_NO_TIME = -(2**63)


def open_video(path: Path, frames: slice | None) -> Source:
    """A video file, an animated image or a folder of frames."""
    file_format = detect_format(path)
    if file_format == "folder":
        return FolderSource(path, frames)
    if file_format in ("png", "picture"):
        return AnimationSource(path, frames)
    return FileSource(path, frames)


@dataclass(frozen=True)
class _Index:
    timing: Timing
    seekable: bool
    """Whether the ticks are the frames' own stamps. If not, frames can only be counted from the start."""


def _video_stream(container: Any) -> Any:
    cover = av.stream.Disposition.attached_pic
    best = container.streams.best("video")
    return next(stream for stream in (best, *container.streams.video) if not stream.disposition & cover)


class FileSource(Source):
    def __init__(self, path: Path, frames: slice | None) -> None:
        self._path, self._selection = path, frames
        self._reformatter = VideoReformatter()
        with reading(path, "video"):
            self._container = open_container(path)
            try:
                self._first = self._first_frame()
            except BaseException:
                self.close()
                raise
        self._depth = depth_of(self._first)
        self._cursor: Iterator[av.VideoFrame] = iter(())
        self._position = -1
        """The frame that the cursor gives next."""

    def _first_frame(self) -> av.VideoFrame:
        stream = _video_stream(self._container)
        if stream.codec_context is None:
            raise InputError(f"{self._path}: has video in a format that FFmpeg cannot decode")
        check_shape("video", (1, stream.height or 1, stream.width or 1, 3), self._path)
        for frame in self._container.decode(stream):
            return frame
        raise InputError(f"{self._path}: has no frame that can be decoded")

    def close(self) -> None:
        self._container.close()

    @cached_property
    def _index(self) -> _Index:
        with reading(self._path, "video"):
            return self._scan(decode=False) or self._scan(decode=True) or self._fail("has no frames")

    def _fail(self, problem: str) -> Any:
        raise InputError(f"{self._path}: {problem}")

    def _scan(self, decode: bool) -> _Index | None:
        """Time every frame: from the packets alone where they can be trusted, and else by decoding."""
        with open_container(self._path) as container:
            stream = _video_stream(container)
            one_each = (
                stream.codec_context.name not in _HIDDEN_FRAME_CODECS and not self._first.interlaced_frame
            )
            if not decode and not (one_each and container.format.name.startswith(_TIMED_FORMATS)):
                return None
            stamps, last_duration, packets = array("q"), 0, 0
            latest = _NO_TIME
            for packet in container.demux(stream):
                packets += packet.size > 0
                for unit in (
                    packet.decode() if decode else [packet] * (packet.size > 0 and not packet.is_discard)
                ):
                    stamps.append(_NO_TIME if unit.pts is None else unit.pts)
                    if stamps[-1] >= latest:
                        latest, last_duration = stamps[-1], unit.duration or 0
            # An edit list may hide frames, so the count to go by is that of the demuxer's own table.
            if container.format.name.startswith("mov") and packets < len(stream.index_entries):
                self._fail(f"is cut short after {packets} of its {len(stream.index_entries)} frames")
            rate = Fraction(stream.guessed_rate or stream.average_rate or DEFAULT_RATE)
            unit = Fraction(stream.time_base)
        ticks = np.array(stamps) if decode else np.sort(stamps)
        if len(ticks) and ticks[0] == self._first.pts and (ticks[1:] > ticks[:-1]).all():
            end = ticks[-1] + (last_duration or max(round(1 / rate / unit), 1))
            return _Index(Timing(unit, np.append(ticks, end), rate), True)
        # The frames are only counted, but the first one's time still places them beside the sound.
        start = Fraction(round(1000 * (self._first.pts or 0) * unit), 1000)
        return _Index(Timing.steady(len(ticks), rate, start), False) if decode and len(ticks) else None

    @cached_property
    def yuv(self) -> Yuv | None:  # type: ignore[override]
        with reading(self._path, "video"):
            return yuv_of(self._first)

    @cached_property
    def _frames(self) -> range:
        return select_frames(self._path, len(self._index.timing.ticks) - 1, self._selection)

    @cached_property
    def signal(self) -> Signal:  # type: ignore[override]
        shape = (len(self._frames), self._first.height, self._first.width, 3)
        check_shape("video", shape, self._path)
        return Signal("video", shape, sample_type(self._depth).name, 2.0**self._depth - 1)

    @cached_property
    def _described(self) -> tuple[Metadata, list[str]]:
        whole, frames = self._index.timing, self._frames
        timing = whole.cut(frames)
        span = None if timing is whole else (whole.seconds(frames.start), whole.seconds(frames.stop))
        with reading(self._path, "video"), open_container(self._path) as container:
            stream, streams = _video_stream(container), container.streams
            timing, origin = (
                (timing, span[0]) if span else whole.from_zero(sound.starts(container), _LEEWAY_SECONDS)
            )
            fields = Colour.of(self._first).fields() | describe.frame_fields(self._first, stream)
            blobs = describe.file_blobs(container, stream, span, origin)
            notes = describe.notes(container, self._first, fields)
            for pack in [sound.pack] * bool(streams.audio) + [subtitles.pack] * bool(streams.subtitles):
                packed, lost = pack(self._path, span, origin)
                fields, blobs, notes = {**fields, **packed.fields}, {**blobs, **packed.blobs}, notes + lost
        return timing.metadata(fields, blobs), notes

    @property
    def metadata(self) -> Metadata:  # type: ignore[override]
        return self._described[0]

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return self._described[1]

    def read(self, region: Region) -> np.ndarray:
        region = full_region(self.signal.shape, region)
        samples = np.empty(region_shape(region), self.signal.dtype)
        with reading(self._path, "video"):
            for place, number in enumerate(self._frames[region[0]]):
                frame = self._frame(number)
                samples[place] = frame_to_rgb(frame, self._depth, region[1:3], self._reformatter)[
                    ..., region[3]
                ]
        return samples

    def read_planes(self, region: Region) -> np.ndarray:
        yuv = self.yuv or self._fail("is not 4:2:0, 4:2:2 or 4:4:4 YUV of 8 to 12 bits")
        frames, rows, columns, _ = full_region(self.signal.shape, region)
        windows, found = replace(self.signal, yuv=yuv).raster.windows(rows, columns), []
        with reading(self._path, "video"):
            for number in self._frames[frames]:
                own = plane_views(
                    planar(self._frame(number), yuv, self._depth, self._reformatter), self._depth
                )
                found.append(joined([plane[window] for plane, window in zip(own, windows, strict=True)]))
        return np.stack(found)

    def _frame(self, number: int) -> av.VideoFrame:
        frame = self._find(number)
        if (frame.height, frame.width) != self.signal.shape[1:3]:
            self._fail(f"changes size at frame {number}; cut it there, or scale it to one size")
        return frame

    def _find(self, number: int) -> av.VideoFrame:
        ticks, seekable = self._index.timing.ticks, self._index.seekable
        # A seek may land after the frame, or on a key frame that it precedes. Then go further back.
        position, self._position = self._position, -1
        origins: list[int | None] = [number, max(number - 300, 0), 0] if seekable else [0]
        if 0 <= position <= number and (number - position < _NEAR_FRAMES or not seekable):
            origins.insert(0, None)
        for origin in origins:
            if origin is not None:
                self._restart(int(ticks[origin]) if origin else None)
                position = 0
            for count, frame in enumerate(self._cursor, position):
                if frame.pts == ticks[number] if seekable else count == number:
                    self._position = number + 1
                    return frame
                if seekable and (frame.pts is None or frame.pts > ticks[number]):
                    break
        return self._fail(f"is damaged: frame {number} cannot be decoded")

    def _restart(self, tick: int | None) -> None:
        if tick is None:
            self._container.close()
            self._container = open_container(self._path)
        stream = _video_stream(self._container)
        if tick is not None:
            self._container.seek(tick, stream=stream)
        self._cursor = self._container.decode(stream)
