"""Write audio, a tile at a time."""

import math
from pathlib import Path

import numpy as np
import soundfile

from rec_dist.errors import InputError
from rec_dist.media.array.write import stored_attributes
from rec_dist.media.audio.read import TAGS, VORBIS_ORDER
from rec_dist.media.base import Metadata, Reader, region_shape, replacing, slabs
from rec_dist.records import Region, Signal

_LOSSLESS = {".wav": "WAV", ".flac": "FLAC", ".aif": "AIFF", ".aiff": "AIFF", ".caf": "CAF"}
_LOSSY = {".ogg": ("OGG", "VORBIS"), ".opus": ("OGG", "OPUS"), ".mp3": ("MP3", "MPEG_LAYER_III")}
_SUBTYPES = {16: "PCM_16", 24: "PCM_24", 32: "PCM_32", "float": "FLOAT"}
_READ_SAMPLES = 1 << 22
_WRITE_FRAMES = 1 << 14
"""The Vorbis encoder overflows its stack on long writes."""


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

    order = list(
        VORBIS_ORDER[channels] if container == "OGG" and channels in VORBIS_ORDER else range(channels)
    )
    # Several tiles at once, so that workers can share them.
    span = tile_shape[0] * max(_READ_SAMPLES // math.prod(tile_shape), 1)
    with replacing(path) as temporary:
        temporary.touch()  # Reports a folder that cannot be written better than libsndfile does.
        try:
            with soundfile.SoundFile(temporary, "w", rate, channels, subtype, format=container) as file:
                for name, text in stored_attributes(metadata, "tags").items():
                    if name in TAGS and text:
                        setattr(file, name, text)
                for part in slabs(region, (span,)):
                    samples = read(part)[:, order]
                    for start in range(0, len(samples), _WRITE_FRAMES):
                        file.write(_quantised(samples[start : start + _WRITE_FRAMES], depth))
        except soundfile.LibsndfileError as error:
            raise InputError(
                f"{path}: cannot write {channels} channels at {rate} Hz as {suffix}: {error.error_string}"
            ) from error
    return notes


def _quantised(samples: np.ndarray, depth: int | str) -> np.ndarray:
    """Rounded here, in the top bits of an int32, because libsndfile would round down."""
    if isinstance(depth, str):
        return samples
    scale = 2 ** (depth - 1)
    levels = np.rint(np.nan_to_num(samples.astype(np.float64)) * scale).clip(-scale, scale - 1)
    return levels.astype(np.int32) << (32 - depth)
