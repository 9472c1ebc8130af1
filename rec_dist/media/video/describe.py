"""What a video file says about its frames and about itself, as metadata, with words for what is not kept."""

import math
import struct
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import av
import numpy as np

from rec_dist.media.array.read import attribute_blobs
from rec_dist.media.audio.describe import is_about_content
from rec_dist.media.video.tracks import Span

CHROMATICITY_UNITS, LUMINANCE_UNITS = 50000, 10000
"""Stored mastering data counts these in 1 and in 1 cd/m², as H.265 does."""
_MASTERING = struct.Struct("=20i2i")
"""FFmpeg's: fractions for x and y of red, green, blue and white, least and most luminance, two flags."""
_FIRST_FIELDS = {2: "top", 3: "bottom", 4: "top", 5: "bottom"}
"""By FFmpeg's field order."""
_SIDE_DATA_WORDS = {
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "DYNAMIC_HDR_VIVID": "HDR Vivid data",
    "DOVI_RPU_BUFFER": "Dolby Vision data",
    "DOVI_METADATA": "Dolby Vision data",
    "AMBIENT_VIEWING_ENVIRONMENT": "the ambient viewing environment",
    "A53_CC": "closed captions",
    "STEREO3D": "the stereo 3D layout",
    "SPHERICAL": "the 360° projection",
    "ICC_PROFILE": "the colour profile",
    "AFD": "the active format description",
}
_TRACK_TAGS = ("title", "language", "timecode")


def frame_fields(frame: av.VideoFrame, stream: Any) -> dict[str, Any]:
    """From the first frame, after it has been decoded."""
    fields = _orientation(frame) | _mastering(frame)
    if (aspect := stream.sample_aspect_ratio) and aspect != 1:
        fields["aspect"] = str(Fraction(aspect))
    if first := _FIRST_FIELDS.get(stream.codec_context.field_order):
        fields["first_field"] = first
    return fields


def _orientation(frame: av.VideoFrame) -> dict[str, Any]:
    """The display matrix, as a turn anticlockwise and then a mirroring from left to right."""
    data = frame.side_data.get("DISPLAYMATRIX")
    if data is None:
        return {}
    (a, b, _), (c, d, _), _ = np.frombuffer(bytes(data), np.int32).reshape(3, 3).tolist()
    mirrored = a * d < b * c
    degrees = round(-math.degrees(math.atan2(b, -a if mirrored else a))) % 360
    return {name: value for name, value in (("rotation", degrees), ("mirrored", mirrored)) if value}


def _mastering(frame: av.VideoFrame) -> dict[str, Any]:
    fields = {}
    if (data := frame.side_data.get("MASTERING_DISPLAY_METADATA")) is not None:
        *numbers, has_primaries, has_luminance = _MASTERING.unpack_from(bytes(data))
        *points, least, most = (a / b if b else 0 for a, b in zip(numbers[::2], numbers[1::2], strict=True))
        fields["mastering"] = [round(value * CHROMATICITY_UNITS) * has_primaries for value in points] + [
            round(value * LUMINANCE_UNITS) * has_luminance for value in (most, least)
        ]
    if (data := frame.side_data.get("CONTENT_LIGHT_LEVEL")) is not None:
        fields["light"] = list(struct.unpack_from("=2I", bytes(data)))
    return {name: values for name, values in fields.items() if any(values)}


def tags_of(found: Mapping[str, str]) -> dict[str, str]:
    """Matroska puts names in capitals, and MP4 repeats a tag with its language."""
    tags = {name.lower() if name.isupper() else name: text for name, text in found.items()}
    return {
        name: text
        for name, text in tags.items()
        if is_about_content(name, text) and not (name[-4:-3] == "-" and tags.get(name[:-4]) == text)
    }


def file_blobs(container: Any, stream: Any, span: Span | None, origin: Fraction) -> dict[str, bytes]:
    """Tags, and chapters in milliseconds. Those are the ones within ``span``, timed from ``origin``."""
    track = {name: text for name, text in tags_of(stream.metadata).items() if name in _TRACK_TAGS}
    tags = {"file": tags_of(container.metadata), "video": track}
    if span and span[0] > 0:
        tags = without_timecode(tags)
    chapters = [
        [
            *(round(1000 * chapter[end] * (chapter["time_base"] or 0)) for end in ("start", "end")),
            chapter["metadata"],
        ]
        for chapter in container.chapters()
    ]
    chapters = chapters_within(chapters, span, origin)
    return attribute_blobs("clip tags", {where: own for where, own in tags.items() if own}) | attribute_blobs(
        "chapters", {"list": chapters} if chapters else {}
    )


def without_timecode(tags: Mapping[str, Mapping[str, str]]) -> dict[str, dict[str, str]]:
    """It is that of a first frame that is no longer there."""
    return {where: {k: text for k, text in own.items() if k != "timecode"} for where, own in tags.items()}


def chapters_within(chapters: list[Any], span: Span | None, origin: Fraction) -> list[Any]:
    first, last = (round(1000 * time) for time in span or (origin, 2**40))
    zero = round(1000 * origin)
    return [
        [max(start, first) - zero, min(end, last) - zero, tags]
        for start, end, tags in chapters
        if start < last and (end > first or start >= first)
    ]


def notes(container: Any, frame: av.VideoFrame, fields: Mapping[str, Any]) -> list[str]:
    streams = container.streams
    # MP4 holds chapters and the timecode as tracks of data too.
    data = [one for one in streams.data if "timecode" not in one.metadata and one.name != "bin_data"]
    data += [one for one in streams.data if one.name == "bin_data"][bool(container.chapters()) :]
    lost = {
        "transparency": any(component.is_alpha for component in frame.format.components),
        "the order of the interlaced fields": frame.interlaced_frame and "first_field" not in fields,
        "further video tracks or cover art": len(streams.video) > 1,
        "attachments (such as fonts)": streams.attachments,
        "tracks of data (such as a camera's sensors)": data,
        **{words: True for kind in frame.side_data if (words := _SIDE_DATA_WORDS.get(kind.name))},
    }
    named = ", ".join(words for words, applies in lost.items() if applies)
    return [f"left out: {named}"] if named else []
