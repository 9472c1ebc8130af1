"""Clips that come as pictures: a folder of frames, or an animated GIF, PNG, WebP or AVIF."""

import re
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path

import av
import numpy as np
from PIL import Image

from rec_dist.errors import InputError
from rec_dist.limits import check_shape
from rec_dist.media import carried
from rec_dist.media.audio.read import open_container
from rec_dist.media.base import Metadata, Source, full_region, reading, region_shape
from rec_dist.media.detect import detect_format, is_media
from rec_dist.media.image import file_tags
from rec_dist.media.sources import open_source
from rec_dist.media.video import sound
from rec_dist.media.video.timing import Timing, select_frames
from rec_dist.records import Region, Signal

_FLATTENED = "transparent parts of the frames are put on white"
_PICTURE_FORMATS = ("png", "tiff", "netpbm", "heif", "picture")
_PNG_DEPTH_AT = 24
_UNTIMED_MILLISECONDS = 100
"""How long browsers show a frame that states no duration."""


def _opaque_rgb(pixels: np.ndarray, peak: float) -> np.ndarray:
    """From grey or RGB, with or without opacity."""
    if pixels.shape[2] in (2, 4):
        opacity = pixels[..., -1:] / peak
        pixels = np.rint(pixels[..., :-1] * opacity + peak * (1 - opacity)).astype(pixels.dtype)
    return np.broadcast_to(pixels, (*pixels.shape[:2], 3))


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    """So that frame 10 follows frame 9."""
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path.name


class _PictureSource(Source):
    def _picture(self, frame: int, window: Region) -> np.ndarray:
        raise NotImplementedError

    def read(self, region: Region) -> np.ndarray:
        region = full_region(self.signal.shape, region)
        samples = np.empty(region_shape(region), self.signal.dtype)
        for place, frame in enumerate(range(region[0].start, region[0].stop)):
            pixels = self._picture(frame, (*region[1:3], slice(None)))
            samples[place] = _opaque_rgb(pixels, self.signal.peak)[..., region[3]]
        return samples


class FolderSource(_PictureSource):
    """The images in a folder, in the natural order of their names."""

    def __init__(self, folder: Path, frames: slice | None) -> None:
        with reading(folder, "a folder of frames"):
            entries = sorted(folder.iterdir(), key=_natural_order)
            files = [path for path in entries if is_media(path) and detect_format(path) in _PICTURE_FORMATS]
        if not files:
            raise InputError(f"{folder}: holds no images to take as frames")
        self._files = [files[frame] for frame in select_frames(folder, len(files), frames)]
        with open_source(self._files[0], "image") as first:
            self._model, described = first.signal, first.metadata
        if np.dtype(self._model.dtype).kind != "u" or "cmyk" in described.fields:
            raise InputError(f"{self._files[0]}: a frame must be grey or RGB, in unsigned integers")
        shape = (len(self._files), *self._model.shape[:2], 3)
        check_shape("video", shape, folder)
        self.signal = Signal("video", shape, self._model.dtype, self._model.peak)
        lost = {
            f"{len(entries) - len(files)} entries of the folder are not images, and are skipped": entries
            != files,
            _FLATTENED: self._model.alpha,
            "the frames' own colour description and tags are left out": any(
                part.is_in(described) for part in carried.PARTS
            ),
        }
        self.notes = [note for note, applies in lost.items() if applies]

    def _picture(self, frame: int, window: Region) -> np.ndarray:
        with open_source(self._files[frame], "image") as source:
            found = source.signal
            alike = (found.shape[:2], found.peak) == (self._model.shape[:2], self._model.peak)
            if not alike or "cmyk" in source.metadata.fields:
                raise InputError(f"{self._files[frame]}: differs in size or depth from {self._files[0].name}")
            return source.read(full_region(found.shape, window))


class AnimationSource(_PictureSource):
    """Through Pillow, which composes each frame over the one before."""

    def __init__(self, path: Path, frames: slice | None) -> None:
        self._path = path
        with reading(path, "an animation"):
            self._image = self._open()
            count = getattr(self._image, "n_frames", 1)
            # An animated PNG may start with a picture that is only for viewers that cannot animate.
            self._hidden = int(bool(self._image.info.get("default_image")))
        self._count = count - self._hidden
        self._frames = select_frames(path, self._count, frames)
        shape = (len(self._frames), self._image.height, self._image.width, 3)
        check_shape("video", shape, path)
        self.signal = Signal("video", shape, "uint8", 255.0)

    def _open(self) -> Image.Image:
        return Image.open(self._path, formats=("GIF", "PNG", "WEBP", "AVIF"))

    def _seek(self, frame: int) -> Image.Image:
        place = self._frames[frame] + self._hidden
        with reading(self._path, "an animation"):
            if place < self._image.tell():  # Pillow cannot always rewind.
                self._image.close()
                self._image = self._open()
            self._image.seek(place)
            self._image.load()
        return self._image

    def _picture(self, frame: int, window: Region) -> np.ndarray:
        return np.asarray(self._seek(frame).convert("RGBA"))[window]

    @cached_property
    def _survey(self) -> tuple[list[int], bool]:
        """Each frame's milliseconds, and whether any is transparent anywhere."""
        durations, transparent = [], False
        for frame in range(len(self._frames)):
            transparent = bool(self._picture(frame, ())[..., 3].min() < 255) or transparent
            durations.append(round(self._image.info.get("duration") or 0) or _UNTIMED_MILLISECONDS)
        return durations, transparent

    @cached_property
    def _sound(self) -> tuple[Metadata, list[str]]:
        """An animated AVIF is an MP4 inside, and may have audio tracks."""
        has_sound = False
        if self._image.format == "AVIF":
            with suppress(av.FFmpegError), open_container(self._path) as container:
                has_sound = bool(container.streams.audio)
        if not has_sound:
            return Metadata(), []
        start = Fraction(self._seek(0).info["timestamp"], 1000)
        span = (start, start + Fraction(sum(self._survey[0]), 1000))
        with reading(self._path, "an animation"):
            return sound.pack(self._path, span if len(self._frames) < self._count else None, start)

    @cached_property
    def metadata(self) -> Metadata:  # type: ignore[override]
        durations, audio = self._survey[0], self._sound[0]
        rate = Fraction(1000 * len(durations), sum(durations))
        loops = self._image.info.get("loop", 1)
        return Timing(Fraction(1, 1000), np.cumsum([0, *durations]), rate).metadata(
            {**({"loop": loops} if loops else {}), **audio.fields}, dict(audio.blobs)
        )

    @cached_property
    def notes(self) -> list[str]:  # type: ignore[override]
        with reading(self._path, "an animation"), self._open() as image:
            data = self._path.read_bytes()
            is_png = image.format == "PNG"
            tags = file_tags.of_png(data) if is_png else file_tags.of_pillow(image, data)
            deep = (
                data[_PNG_DEPTH_AT] > 8
                if is_png
                else image.format == "AVIF" and file_tags.avif_depth(data) > 8
            )
        described = tags.metadata()
        lost = [part.words for part in carried.PARTS if part.is_in(described)] + ["the bits beyond 8"] * deep
        return (
            [_FLATTENED] * self._survey[1] + replace(tags, lost=[*lost, *tags.lost]).notes() + self._sound[1]
        )

    def close(self) -> None:
        self._image.close()
