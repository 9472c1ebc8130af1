"""Read audio as float32, in flat memory: by seeking where that is exact, and else by decoding in order."""

import itertools
import os
from collections.abc import Generator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from rec_dist.errors import InputError
from rec_dist.kinds import AUDIO_PEAK
from rec_dist.limits import MAX_AXIS_LENGTH, check_shape
from rec_dist.media.array.read import attribute_blobs
from rec_dist.media.audio import describe
from rec_dist.media.base import Metadata, Source, reading
from rec_dist.records import Region, Signal

VORBIS_ORDER = {
    3: (0, 2, 1),
    5: (0, 2, 1, 3, 4),
    6: (0, 2, 1, 4, 5, 3),
    7: (0, 2, 1, 5, 6, 4, 3),
    8: (0, 2, 1, 6, 7, 4, 5, 3),
}
"""For each count of channels, which of WAV's stands at each of Ogg's places."""
_SEEKABLE_DEPTHS = {
    **dict.fromkeys(("PCM_S8", "PCM_U8", "PCM_16", "ULAW", "ALAW"), 16),
    **{"PCM_24": 24, "PCM_32": 32, "FLOAT": "float", "DOUBLE": "float"},
}
_NOT_MEDIA_DEMUXERS = ("tty", "image2", "_pipe", "hls", "dash", "concat", "bin", "xbin", "idf")


def open_audio(path: Path) -> Source:
    with reading(path, "audio"):
        try:
            file = soundfile.SoundFile(file_name(path)) if _libsndfile_reads(path) else None
        except soundfile.LibsndfileError:
            file = None  # FFmpeg knows more codecs in the same wrappers.
        if file is not None and file.subtype in _SEEKABLE_DEPTHS and 0 < file.frames <= MAX_AXIS_LENGTH:
            return _SeekingSource(path, file)
        if file is not None:
            file.close()
        return _DecodingSource(path)


def file_name(path: Path) -> Any:
    """For soundfile, which refuses a name that is not text unless it comes as bytes."""
    return os.fsencode(path) if os.name == "posix" else path


def _libsndfile_reads(path: Path) -> bool:
    """Not MPEG audio, for which its decoder would print remarks of its own."""
    with path.open("rb") as file:
        return not file.read(3).startswith((b"ID3", b"\xff"))


def open_container(path: Path) -> Any:
    import av

    # With the prefix no name is taken for a URL, and with the list no playlist reaches the network.
    return av.open(
        f"file:{path.absolute()}", options={"protocol_whitelist": "file"}, metadata_errors="replace"
    )


def has_video(path: Path, looks_like_media: bool) -> bool:
    """Whether FFmpeg finds moving pictures, and not just sound with cover art. Raises if it finds neither."""
    import av

    try:
        with open_container(path) as container:
            cover = av.stream.Disposition.attached_pic
            moving = any(not stream.disposition & cover for stream in container.streams.video)
            if (moving or container.streams.audio) and not container.format.name.endswith(
                _NOT_MEDIA_DEMUXERS
            ):
                return moving
    except av.FFmpegError:
        pass
    if looks_like_media:
        raise InputError(f"{path}: is damaged, or holds neither video nor audio")
    raise InputError(
        f"{path}: is not an image, a video, audio, a protein structure or an array of a known format"
    )


def _metadata(rate: int, depth: object, tags: Mapping[str, str], layout: Mapping[str, str]) -> Metadata:
    fields = {"rate": rate} if depth == 16 else {"rate": rate, "bits": depth}
    named = describe.by_our_names(tags)
    kept = {name: named[name] for name in describe.TAGS if name in named}
    return Metadata({**fields, **layout}, attribute_blobs("tags", kept))


def _audio_signal(path: Path, samples: int, channels: int) -> Signal:
    if samples == 0:
        raise InputError(f"{path}: is empty")
    check_shape("audio", (samples, channels), path)
    return Signal("audio", (samples, channels), "float32", AUDIO_PEAK)


class _SeekingSource(Source):
    """PCM and FLAC."""

    def __init__(self, path: Path, file: soundfile.SoundFile) -> None:
        self._path, self._file, self._tags = path, file, file.copy_metadata()
        self.signal = _audio_signal(path, file.frames, file.channels)

    @cached_property
    def _described(self) -> tuple[Metadata, list[str]]:
        """With FFmpeg, which knows the channel layout and more tags. Reading samples needs neither."""
        import av

        file, tags, layout, notes = self._file, {}, {}, []
        with suppress(av.FFmpegError, IndexError), open_container(self._path) as container:
            tags, layout = container.metadata, describe.layout_fields(container.streams.audio[0])
            notes = describe.notes(self._path, container)
        tags = describe.by_our_names(tags) | describe.by_our_names(self._tags)
        return _metadata(file.samplerate, _SEEKABLE_DEPTHS[file.subtype], tags, layout), notes

    @property
    def metadata(self) -> Metadata:  # type: ignore[override]
        return self._described[0]

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return self._described[1]

    def read(self, region: Region) -> np.ndarray:
        start, stop, _ = region[0].indices(self._file.frames)
        with reading(self._path, "audio"):
            self._file.seek(start)
            samples = self._file.read(stop - start, "float32", always_2d=True)
        if len(samples) < stop - start:
            raise InputError(f"{self._path}: is cut short at sample {start + len(samples):,}")
        return np.ascontiguousarray(samples[:, region[1]])

    def close(self) -> None:
        self._file.close()


def _vorbis_blocks(path: Path) -> Generator[np.ndarray, None, None]:
    """Through libsndfile, because FFmpeg drops the last 128 samples of a short file."""
    with reading(path, "audio"), soundfile.SoundFile(file_name(path)) as file:
        order = np.argsort(VORBIS_ORDER.get(file.channels, range(file.channels)))
        while len(block := file.read(1 << 14, "float32", always_2d=True)):
            yield block[:, order]


def _ffmpeg_blocks(path: Path) -> Generator[np.ndarray, None, None]:
    import av

    with reading(path, "audio"), open_container(path) as container:
        to_float = av.AudioResampler("flt")
        for packet in container.demux(audio=0):
            try:
                frames = packet.decode()
            except av.InvalidDataError:
                if container.format.name != "mp3":
                    raise
                continue  # Joined files and taggers leave other bytes between frames, which players skip.
            for converted in itertools.chain.from_iterable(map(to_float.resample, frames)):
                yield converted.to_ndarray().reshape(-1, converted.layout.nb_channels)


def _is_one_ogg_stream(path: Path) -> bool:
    """Whether the first and last pages have one serial number. libsndfile stops at the end of the first."""
    with path.open("rb") as file:
        head = file.read(18)
        file.seek(max(path.stat().st_size - (1 << 16), 0))
        tail = file.read()
    return head.startswith(b"OggS") and tail[tail.rfind(b"OggS\0") :][14:18] == head[14:18]


class _DecodingSource(Source):
    """MP3, Ogg and the like, whose samples after a seek, and whose stated length, are only approximate."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with open_container(path) as container:
            if not container.streams.audio:
                raise InputError(f"{path}: holds no audio")
            stream = container.streams.audio[0]
            codec = stream.codec_context
            vorbis = codec.name == "vorbis" and not container.streams.audio[1:] and _is_one_ogg_stream(path)
            self._decode = partial(_vorbis_blocks if vorbis else _ffmpeg_blocks, path)
            self._channels = codec.layout.nb_channels
            depth = 24 if codec.format and codec.format.name.startswith("s32") else 16
            tags = {**container.metadata, **stream.metadata}
            self.metadata = _metadata(codec.sample_rate, depth, tags, describe.layout_fields(stream))
            self.notes = describe.notes(path, container)
        self._rewind()

    def _rewind(self) -> None:
        self._blocks = self._decode()
        self._block, self._block_start = np.zeros((0, self._channels), np.float32), 0

    @cached_property
    def signal(self) -> Signal:  # type: ignore[override]
        return _audio_signal(self._path, sum(map(len, self._decode())), self._channels)

    def read(self, region: Region) -> np.ndarray:
        start, stop = region[0].start or 0, self.signal.shape[0] if region[0].stop is None else region[0].stop
        if start < self._block_start:
            self._rewind()
        parts = []
        while True:
            part = self._block[max(start - self._block_start, 0) : stop - self._block_start]
            if len(part):  # An empty view would still keep its block in memory.
                parts.append(part)
            if self._block_start + len(self._block) >= stop or (block := next(self._blocks, None)) is None:
                return np.concatenate([self._block[:0], *parts])[:, region[1]]
            self._block, self._block_start = block, self._block_start + len(self._block)

    def close(self) -> None:
        self._blocks.close()
