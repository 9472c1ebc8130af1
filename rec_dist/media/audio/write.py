"""Write audio, a tile at a time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from rec_dist.errors import InputError
from rec_dist.media.array.write import stored_attributes
from rec_dist.media.audio.describe import SPEAKERS, TAGS, speakers
from rec_dist.media.audio.read import VORBIS_ORDER, file_name, open_audio
from rec_dist.media.base import Metadata, Reader, first_line, region_shape, replacing, slabs
from rec_dist.records import Region, Signal

_LOSSLESS = {".wav": "WAV", ".flac": "FLAC", ".aif": "AIFF", ".aiff": "AIFF", ".caf": "CAF"}
_LOSSY = {".ogg": ("OGG", "VORBIS"), ".opus": ("OGG", "OPUS"), ".mp3": ("MP3", "MPEG_LAYER_III")}
_SUBTYPES = {16: "PCM_16", 24: "PCM_24", 32: "PCM_32", "float": "FLOAT"}
_PCM: dict[int | str, str] = {16: "pcm_s16", 24: "pcm_s24", 32: "pcm_s32", "float": "pcm_f32"}
_SAMPLE_FORMATS: dict[int | str, str] = {16: "s16", 24: "s32", 32: "s32", "float": "flt"}
_READ_SAMPLES = 1 << 22
_WRITE_FRAMES = 1 << 14
"""The Vorbis encoder overflows its stack on long writes."""


@dataclass(frozen=True)
class _Sound:
    """Audio on its way to a file, in blocks of float32."""

    blocks: Iterator[np.ndarray]
    rate: int
    channels: int
    depth: int | str
    tags: Mapping[str, str]


def write_audio(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    suffix, (frames, channels) = path.suffix.lower(), region_shape(region)
    if "rate" not in metadata.fields:
        raise InputError(f"{path}: this audio came as an array with no sample rate; write it as .npy")
    rate, depth, notes = metadata.fields["rate"], metadata.fields.get("bits", 16), []
    if suffix in _LOSSY:
        (container, subtype), depth = _LOSSY[suffix], "float"
        notes.append(f"{suffix} is lossy, and adds its own error; .wav and .flac add none")
    elif suffix in _LOSSLESS:
        container = (
            "RF64" if suffix == ".wav" and frames * channels * 4 >= 2**32 - 2**20 else _LOSSLESS[suffix]
        )
        if container == "FLAC" and depth not in (16, 24):
            depth = 24
            notes.append("samples are rounded to FLAC's 24 bits; .wav keeps them as they are")
        subtype = _SUBTYPES[depth]
    else:
        raise InputError(f"{path}: audio can be written as {', '.join(_LOSSLESS | _LOSSY)}, .npy or .zarr")

    order, layout = _arrangement(metadata, signal.shape[1], region[1])
    if container == "OGG" and channels in VORBIS_ORDER:
        order = [order[place] for place in VORBIS_ORDER[channels]]
    # Several tiles at once, so that workers can share them.
    span = tile_shape[0] * max(_READ_SAMPLES // math.prod(tile_shape), 1)
    blocks = (
        samples[start : start + _WRITE_FRAMES, order]
        for samples in map(read, slabs(region, (span,)))
        for start in range(0, len(samples), _WRITE_FRAMES)
    )
    tags = {name: text for name, text in stored_attributes(metadata, "tags").items() if name in TAGS and text}
    sound = _Sound(blocks, rate, channels, depth, tags)
    with replacing(path) as temporary:
        temporary.touch()  # Reports a folder that cannot be written better than the libraries do.
        if layout and suffix in _LOSSLESS:
            problem = _write_with_layout(temporary, sound, _LOSSLESS[suffix].lower(), layout)
        else:
            problem = _write_plainly(temporary, sound, container, subtype)
        if problem:
            raise InputError(f"{path}: cannot write {channels} channels at {rate} Hz as {suffix}: {problem}")
        return notes + _losses(temporary, tags, metadata.fields.get("channel_layout"), layout)


def _arrangement(metadata: Metadata, stored_channels: int, chosen: slice) -> tuple[list[int], list[str]]:
    """The order in which a WAV holds the channels, and their speakers in it, if it can name them."""
    count = chosen.stop - chosen.start
    names = speakers(metadata.fields["channel_layout"]) if "channel_layout" in metadata.fields else []
    if len(names) != stored_channels or len(set(names[chosen]) & set(SPEAKERS)) < count:
        return list(range(count)), []
    layout = sorted(names[chosen], key=SPEAKERS.index)
    return [names[chosen].index(name) for name in layout], layout


def _write_plainly(path: Path, sound: _Sound, container: str, subtype: str) -> str | None:
    """Returns the library's complaint, if it has one."""
    try:
        with soundfile.SoundFile(
            file_name(path), "w", sound.rate, sound.channels, subtype, format=container
        ) as file:
            for name, text in sound.tags.items():
                setattr(file, name, text)
            for block in sound.blocks:
                file.write(_quantised(block, sound.depth))
    except soundfile.LibsndfileError as error:
        return str(error.error_string)
    return None


def _write_with_layout(path: Path, sound: _Sound, muxer: str, layout: list[str]) -> str | None:
    """Through FFmpeg, since soundfile cannot state a layout. Returns its complaint, if it has one."""
    import av

    codec = "flac" if muxer == "flac" else _PCM[sound.depth] + ("be" if muxer == "aiff" else "le")
    mask = hex(sum(1 << SPEAKERS.index(name) for name in layout))
    options = {"fflags": "+bitexact", "rf64": "auto", "write_id3v2": str(int(bool(sound.tags)))}
    try:
        with av.open(f"file:{path.absolute()}", "w", muxer, container_options=options) as output:
            output.metadata.update({name.removesuffix("number"): text for name, text in sound.tags.items()})
            stream: Any = output.add_stream(
                codec, sound.rate, layout=mask, format=_SAMPLE_FORMATS[sound.depth]
            )
            written = 0
            for block in sound.blocks:
                samples = _quantised(block, sound.depth)
                samples = (samples >> 16).astype(np.int16) if sound.depth == 16 else samples
                frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), stream.format.name, mask)
                frame.sample_rate, frame.pts, written = sound.rate, written, written + len(block)
                output.mux(stream.encode(frame))
            output.mux(stream.encode(None))
    except av.FFmpegError as error:
        return first_line(error)
    return None


def _losses(path: Path, tags: Mapping[str, str], stated: str | None, layout: list[str]) -> list[str]:
    """Found by reading the file back: which format holds which tag or layout is the libraries' affair."""
    if not tags and not stated:
        return []
    with open_audio(path) as source:
        found = source.metadata
    notes = []
    if missing := [name for name in tags if name not in stored_attributes(found, "tags")]:
        notes.append(f"this format has no place for some tags ({', '.join(missing)}); .flac has")
    written = found.fields.get("channel_layout")
    usual = {1: ["FC"], 2: ["FL", "FR"]}.get(len(layout))
    if stated and layout != (speakers(written) if written else usual):
        taken = f", and players will take it for {written}" if written else ""
        notes.append(f"the channel layout {stated} is not stated{taken}" + "; .wav states it" * bool(layout))
    return notes


def _quantised(samples: np.ndarray, depth: int | str) -> np.ndarray:
    """Rounded here, in the top bits of an int32, because libsndfile would round down."""
    if isinstance(depth, str):
        return samples
    scale = 2 ** (depth - 1)
    levels = np.rint(np.nan_to_num(samples.astype(np.float64)) * scale).clip(-scale, scale - 1)
    return levels.astype(np.int32) << (32 - depth)
