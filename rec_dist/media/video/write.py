"""Write a clip as a playable file, an animated image or a folder of frames, a group of frames at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter
from PIL import Image

from rec_dist.errors import InputError
from rec_dist.media import sinks
from rec_dist.media.base import Metadata, Reader, first_line, region_shape, replacing, slabs
from rec_dist.media.video import matroska
from rec_dist.media.video.colour import (
    DEPTHS,
    FULL,
    LIMITED,
    RGB,
    UNSPECIFIED,
    Colour,
    planar_format,
    reformat,
    rgb_to_frame,
    rgb_to_planes,
)
from rec_dist.media.video.timing import Timing, fraction, stored_timing
from rec_dist.media.video.tracks import MUXER_OPTIONS, Span, audio_feed
from rec_dist.records import Region, Signal

_BT709 = 1
_FRAME_NAME = re.compile(r"frame_\d{6,}\.png")


@dataclass(frozen=True)
class _Encoding:
    muxer: str
    codec: str
    options: dict[str, str]
    deepest: int
    lossy_name: str | None = None


_H264 = _Encoding("mp4", "libx264", {"crf": "14", "preset": "fast"}, 10, "H.264")
_ENCODINGS = {
    ".mkv": _Encoding("matroska", "ffv1", {}, 16),
    ".mp4": _H264,
    ".m4v": _H264,
    ".mov": replace(_H264, muxer="mov"),
    ".webm": _Encoding("webm", "libvpx-vp9", {"crf": "15", "b": "0", "cpu-used": "4"}, 8, "VP9"),
}
_ANIMATIONS = {".gif": "GIF", ".webp": "WEBP", ".png": "PNG", ".apng": "PNG"}


@dataclass(frozen=True)
class _Clip:
    """A clip on its way to a file."""

    frames: Iterator[np.ndarray]
    numbers: range
    height: int
    width: int
    signal: Signal
    metadata: Metadata
    timing: Timing
    span: Span | None
    """Where in the stored clip the frames are, unless they are all of it."""

    @property
    def depth(self) -> int:
        """The least that holds the samples."""
        whole = np.dtype(self.signal.dtype).kind in "iu"
        return next((depth for depth in DEPTHS if whole and self.signal.peak < 2**depth), DEPTHS[-1])

    @property
    def aspect(self) -> Fraction:
        return fraction(self.metadata.fields.get("aspect", 1))

    @property
    def orientation(self) -> tuple[int, bool]:
        return int(self.metadata.fields.get("rotation", 0)), bool(self.metadata.fields.get("mirrored"))

    def upright_frames(self) -> Iterator[np.ndarray]:
        degrees, mirrored = self.orientation
        return (np.rot90(frame, round(degrees / 90))[:, :: -1 if mirrored else 1] for frame in self.frames)

    def lost(self, *names: str) -> list[str]:
        """A note on those of the named properties that the clip has."""
        has = {
            "audio": "audio" in self.metadata.blobs,
            "frame times": "fps" in self.metadata.fields,
            "uneven frame times": not self.timing.is_steady(),
            "rotation": any(self.orientation),
            "pixel aspect": self.aspect != 1,
            "matrix tag": self.metadata.fields.get("matrix", UNSPECIFIED) != UNSPECIFIED,
            "colour tags": bool({"primaries", "transfer"} & set(self.metadata.fields)),
        }
        missing = [name for name in names if has[name]]
        return [f"this format has no place for the clip's {', '.join(missing)}; .mkv has"] if missing else []


def write_video(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix not in ("", ".y4m", *_ENCODINGS, *_ANIMATIONS):
        known = ", ".join([*_ENCODINGS, ".y4m", *_ANIMATIONS])
        raise InputError(f"{path}: a video can be written as {known}, .npy, .zarr or a folder of frames")
    if path.is_dir() and not all(_FRAME_NAME.fullmatch(entry.name) for entry in path.iterdir()):
        raise InputError(f"{path}: holds other things than decoded frames; name a new or empty folder")
    _, height, width, channels = region_shape(region)
    if channels != 3:
        raise InputError(f"{path}: needs all three channels; .npy takes a selection of them")
    numbers = range(region[0].start, region[0].stop)
    whole = stored_timing(signal.shape[0], metadata)
    timing = whole.cut(numbers)
    span = None if timing is whole else (whole.seconds(numbers.start), whole.seconds(numbers.stop))
    frames = (frame for slab in slabs(region, tile_shape) for frame in read(slab))
    clip = _Clip(frames, numbers, height, width, signal, metadata, timing, span)
    with replacing(path) as temporary:
        if not suffix:
            return _write_folder(temporary, clip)
        if suffix in _ANIMATIONS:
            return _write_animation(temporary, clip, _ANIMATIONS[suffix])
        if suffix == ".y4m":
            return _write_y4m(temporary, clip)
        try:
            return _write_file(temporary, clip, _ENCODINGS[suffix])
        except av.FFmpegError as error:
            raise InputError(f"{path}: cannot be written: {first_line(error)}") from error


def _lossless_depth(clip: _Clip, colour: Colour) -> tuple[int, list[str]]:
    """Two more bits let YUV hold every RGB value. A deeper clip keeps its depth."""
    if clip.signal.peak != 2**clip.depth - 1:
        return clip.depth, [f"values are scaled to {clip.depth} bits; .npy keeps them as they are"]
    if colour.matrix == RGB:
        return clip.depth, []
    if clip.depth == 8:
        return 10, []
    return clip.depth, [
        f"colours are rounded to {clip.depth}-bit YUV, as in the source; .npy has the exact RGB"
    ]


def _pixel_format(clip: _Clip, encoding: _Encoding) -> tuple[str, Colour, int, list[str]]:
    """FFmpeg's name for it, its colour description and depth, and notes on what it loses."""
    colour = Colour.stored(clip.metadata.fields)
    if encoding.lossy_name:
        colour = replace(colour, matrix=_BT709, range=LIMITED) if colour.matrix == RGB else colour
        depth = 8 if clip.depth == 8 else encoding.deepest
        layout = planar_format("yuv444p" if clip.height % 2 or clip.width % 2 else "yuv420p", depth)
        notes = [f"re-encoded lossily as {depth}-bit {encoding.lossy_name}, which adds error; .mkv does not"]
    else:
        # Players guess an unstated matrix from the size, and guess as the reader did only for small pictures.
        small = clip.height <= 576 and clip.width < 1280
        if small and (colour.matrix, clip.depth) == (UNSPECIFIED, 8) and colour.range != FULL:
            colour = replace(colour, matrix=RGB)
        depth, notes = _lossless_depth(clip, colour)
        layout = planar_format("gbrp" if colour.matrix == RGB else "yuv444p", depth)
        if colour.matrix == RGB:
            colour, layout = replace(colour, range=FULL), "bgr0" if depth == 8 else layout
    return layout, colour, depth, notes


def _write_file(path: Path, clip: _Clip, encoding: _Encoding) -> list[str]:
    layout, colour, depth, notes = _pixel_format(clip, encoding)
    timing, reformatter = clip.timing, VideoReformatter()
    patched = clip.aspect != 1 and encoding.muxer in ("matroska", "webm")
    options = MUXER_OPTIONS | (matroska.MUXER_OPTIONS if patched else {})
    with av.open(f"file:{path.absolute()}", "w", encoding.muxer, container_options=options) as output:
        stream = _add_stream(output, clip, encoding, layout, colour)
        if patched:
            stream.metadata["title"] = matroska.PLACEHOLDER_TITLE
        with audio_feed(clip.metadata.blobs.get("audio"), output, clip.span) as audio:

            def mux(packets: list[av.Packet]) -> None:
                for packet in packets:
                    place = int(np.searchsorted(timing.ticks, packet.pts or 0))
                    packet.duration = int(timing.ticks[place + 1] - timing.ticks[place])
                    output.mux(packet)

            for place, rgb in enumerate(clip.frames):
                frame = reformat(rgb_to_frame(rgb, clip.signal.peak, colour, depth), layout, reformatter)
                frame.pts, frame.time_base = int(timing.ticks[place]), timing.unit
                mux(stream.encode(frame))
                if audio:
                    audio.advance(timing.seconds(place))
            mux(stream.encode(None))
            if audio:
                audio.advance(None)
    if patched and not matroska.state_display_aspect(path, clip.aspect * clip.width / clip.height):
        notes.append("the pixel aspect could not be stated; .mp4 keeps it")
    return notes + (clip.lost("audio") if audio and audio.left_out else [])


def _add_stream(
    output: av.container.OutputContainer, clip: _Clip, encoding: _Encoding, layout: str, colour: Colour
) -> av.VideoStream:
    stream = output.add_stream(
        encoding.codec, clip.timing.rate.limit_denominator(65535), dict(encoding.options)
    )
    assert isinstance(stream, av.VideoStream)
    stream.width, stream.height, stream.pix_fmt = clip.width, clip.height, layout
    stream.time_base = stream.codec_context.time_base = clip.timing.unit
    stream.codec_context.sample_aspect_ratio = clip.aspect
    colour.label(stream.codec_context)
    if any(clip.orientation):
        stream.set_display_rotation(*clip.orientation)
    return stream


def _write_y4m(path: Path, clip: _Clip) -> list[str]:
    colour = Colour.stored(clip.metadata.fields)
    colour = replace(colour, matrix=UNSPECIFIED) if colour.matrix == RGB else colour
    depth, notes = _lossless_depth(clip, colour)
    rate, aspect = clip.timing.rate, clip.aspect
    header = (
        f"YUV4MPEG2 W{clip.width} H{clip.height} F{rate.numerator}:{rate.denominator} Ip"
        f" A{aspect.numerator}:{aspect.denominator} C444{f'p{depth}' if depth > 8 else ''}"
        f" XCOLORRANGE={'FULL' if colour.range == FULL else 'LIMITED'}\n"
    )
    with path.open("wb") as file:
        file.write(header.encode())
        for rgb in clip.frames:
            file.write(b"FRAME\n" + rgb_to_planes(rgb, clip.signal.peak, colour, depth).tobytes())
    return notes + clip.lost("audio", "uneven frame times", "rotation", "matrix tag", "colour tags")


def _write_folder(folder: Path, clip: _Clip) -> list[str]:
    folder.mkdir()
    notes: list[str] = []
    for number, rgb in zip(clip.numbers, clip.upright_frames(), strict=True):
        signal = replace(clip.signal, kind="image", shape=rgb.shape)
        notes = sinks.write(folder / f"frame_{number:06}.png", signal, Metadata(), rgb.__getitem__, rgb.shape)
    return notes + clip.lost("audio", "frame times", "pixel aspect", "colour tags")


def _write_animation(path: Path, clip: _Clip, name: str) -> list[str]:
    scale = 255 / clip.signal.peak
    first, *rest = (
        Image.fromarray(np.rint(rgb * scale).clip(0, 255).astype(np.uint8)) for rgb in clip.upright_frames()
    )
    grain = 10 if name == "GIF" else 1
    starts = np.rint(clip.timing.ticks * float(clip.timing.unit * 1000 / grain)) * grain
    durations = np.maximum(np.diff(starts), grain).astype(int).tolist()
    loops = int(clip.metadata.fields.get("loop", 0))
    # A GIF plays once by having no loop count.
    options = {} if (name, loops) == ("GIF", 1) else {"loop": loops}
    first.save(
        path,
        name,
        save_all=True,
        append_images=rest,
        duration=durations if rest else durations[0],
        lossless=True,
        **options,
    )
    notes = ["re-encoded lossily with GIF's 256 colours a frame; .mkv adds no error"] if name == "GIF" else []
    if clip.signal.peak != 255:
        notes.append("values are scaled to 8 bits; .mkv keeps their depth")
    return notes + clip.lost("audio", "pixel aspect", "colour tags")
