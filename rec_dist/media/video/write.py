"""Write a clip as a playable file, an animated image or a folder of frames, a group of frames at a time."""

import re
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np
from PIL import Image

from rec_dist.errors import InputError
from rec_dist.media import carried, sinks
from rec_dist.media.base import Metadata, Reader, first_line, replacing
from rec_dist.media.video import containers
from rec_dist.media.video.clip import Clip
from rec_dist.media.video.colour import RGB, UNSPECIFIED, rgb_to_planes
from rec_dist.records import Region, Signal
from rec_dist.yuv import FULL, SITINGS, Yuv

_FRAME_NAME = re.compile(r"frame_\d{6,}\.png")
_ANIMATIONS = {".gif": "GIF", ".webp": "WEBP", ".png": "PNG", ".apng": "PNG"}
_UNEVEN_TIMES = carried.Part("the uneven frame times", ("times",), ".mkv")
_Y4M_SITINGS = {"unspecified": "jpeg", "center": "jpeg", "left": "mpeg2", "topleft": "paldv"}
_SITING = carried.Part("the siting of chroma", (), ".mkv")
_MATRIX = carried.Part("the matrix tag", ("matrix",), ".mkv")


def write_video(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix not in ("", ".y4m", *containers.ENCODINGS, *_ANIMATIONS):
        known = ", ".join([*containers.ENCODINGS, ".y4m", *_ANIMATIONS])
        raise InputError(f"{path}: a video can be written as {known}, .npy, .zarr or a folder of frames")
    if path.is_dir() and not all(_FRAME_NAME.fullmatch(entry.name) for entry in path.iterdir()):
        raise InputError(f"{path}: holds other things than decoded frames; name a new or empty folder")
    clip = Clip.of(path, signal, metadata, read, tile_shape, region)
    with replacing(path) as temporary:
        if not suffix:
            return _write_folder(temporary, clip)
        if suffix in _ANIMATIONS:
            return _write_animation(temporary, clip, _ANIMATIONS[suffix])
        if suffix == ".y4m":
            with temporary.open("wb") as file:
                return _write_y4m(file, clip)
        try:
            return containers.write(temporary, clip, containers.ENCODINGS[suffix])
        except av.FFmpegError as error:
            raise InputError(f"{path}: cannot be written: {first_line(error)}") from error


def stream_video(
    file: BinaryIO,
    signal: Signal,
    metadata: Metadata,
    read: Reader,
    tile_shape: tuple[int, ...],
    region: Region,
) -> list[str]:
    """As y4m, each frame as soon as it is decoded."""
    return _write_y4m(file, Clip.of("-", signal, metadata, read, tile_shape, region))


def _write_y4m(file: BinaryIO, clip: Clip) -> list[str]:
    stored = clip.colour
    colour = replace(stored, matrix=UNSPECIFIED) if stored.matrix == RGB else stored
    depth, notes = clip.lossless_depth(colour)
    rate, aspect = clip.timing.rate, clip.aspect
    layout, resited = _y4m_layout(clip.yuv, depth)
    header = (
        f"YUV4MPEG2 W{clip.width} H{clip.height} F{rate.numerator}:{rate.denominator}"
        f" I{(clip.first_field or 'progressive')[0]}"
        f" A{aspect.numerator}:{aspect.denominator} C{layout}"
        f" XCOLORRANGE={'FULL' if colour.range == FULL else 'LIMITED'}\n"
    )
    file.write(header.encode())
    for planes in clip.planes or (
        list(rgb_to_planes(rgb, clip.signal.peak, colour, depth)) for rgb in clip.frames
    ):
        file.writelines([b"FRAME\n", *(plane.tobytes() for plane in planes)])
        file.flush()
    kept = (carried.FRAME_TIMES, carried.ASPECT, carried.FIELD_ORDER)
    lost = [part for part in carried.PARTS if part not in kept and part.is_in(clip.metadata)]
    lost += [_UNEVEN_TIMES] * (not clip.timing.is_steady()) + [_MATRIX] * (colour.matrix != UNSPECIFIED)
    return notes + carried.no_place_for(lost + [_SITING] * resited)


def _y4m_layout(yuv: Yuv | None, depth: int) -> tuple[str, bool]:
    """Its name, and whether a reader of that would take chroma to be sited elsewhere."""
    name = (yuv.name.replace(":", "") if yuv else "444") + (f"p{depth}" if depth > 8 else "")
    siting = SITINGS[yuv.siting if yuv else 0]
    if name == "420" and siting in _Y4M_SITINGS:
        return name + _Y4M_SITINGS[siting], False
    return name, siting not in ("unspecified", "center")


def _write_folder(folder: Path, clip: Clip) -> list[str]:
    folder.mkdir()
    notes: list[str] = []
    for number, rgb in zip(clip.numbers, clip.upright_frames(), strict=True):
        signal = replace(clip.signal, kind="image", shape=rgb.shape)
        notes = sinks.write(folder / f"frame_{number:06}.png", signal, Metadata(), rgb.__getitem__, rgb.shape)
    return notes + carried.left_out(clip.metadata, [carried.ROTATION])


def _write_animation(path: Path, clip: Clip, name: str) -> list[str]:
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
    return notes + carried.left_out(clip.metadata, [carried.ROTATION, carried.FRAME_TIMES])
