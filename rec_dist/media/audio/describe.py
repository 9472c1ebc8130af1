"""What an audio file says beside its samples: its channel layout, its tags, and words for the rest."""

import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

TAGS = ("title", "artist", "album", "date", "genre", "tracknumber", "copyright", "comment")
SPEAKERS = tuple("FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split())  # noqa: SIM905
"""In the order in which WAV and FLAC hold them, by FFmpeg's names."""
_OF_THE_ENCODER = (
    *(
        "encoder",
        "software",
        "major_brand",
        "minor_version",
        "compatible_brands",
        "handler_name",
        "vendor_id",
    ),
    *("duration", "itunsmpb", "waveformatextensible_channel_mask"),
)
_WAVE_CHUNKS = {
    b"bext": "the broadcast description (bext)",
    b"iXML": "iXML",
    b"axml": "the ADM description",
    b"_PMX": "XMP",
    b"smpl": "the sampler's loops",
    b"acid": "the tempo and key",
    b"cart": "the cart description",
}
_MOST_CHUNKS = 256


def is_about_content(name: str, text: str) -> bool:
    """Not about the program or the container that held it."""
    return bool(text) and name.lower() not in _OF_THE_ENCODER and (name.lower(), text) != ("language", "und")


def by_our_names(tags: Mapping[str, str]) -> dict[str, str]:
    named = {name.lower(): text for name, text in tags.items() if is_about_content(name, text)}
    return {"tracknumber" if name == "track" else name: text for name, text in named.items()}


def layout_fields(stream: Any) -> dict[str, str]:
    """Nothing for mono and stereo, or for channels that the file does not name."""
    layout = stream.codec_context and stream.codec_context.layout
    usual = not layout or layout.name in ("mono", "stereo", f"{layout.nb_channels} channels")
    return {} if usual else {"channel_layout": layout.name}


def speakers(layout: str) -> list[str]:
    """The name of each channel."""
    import av

    return [channel.name for channel in av.AudioLayout(layout).channels]


def notes(path: Path, container: Any) -> list[str]:
    """On what is not kept of a file that FFmpeg has opened."""
    tags = by_our_names({**container.metadata, **container.streams.audio[0].metadata})
    others = [name for name in tags if name not in TAGS]
    lost = {
        f"tags ({', '.join(others[:8])}{', …' * (len(others) > 8)})": others,
        "chapters or cue points": container.chapters(),
        **{words: True for name in _wave_chunks(path) if (words := _WAVE_CHUNKS.get(name))},
    }
    named = ", ".join(words for words, applies in lost.items() if applies)
    tracks = ["only the first audio track is kept, not other tracks or cover art"]
    return tracks * (len(container.streams) > 1) + [f"left out: {named}"] * bool(named)


def _wave_chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        if file.read(12)[:4] not in (b"RIFF", b"RF64"):
            return
        for _ in range(_MOST_CHUNKS):
            if len(head := file.read(8)) < 8:
                return
            name, size = struct.unpack("<4sI", head)
            yield name
            file.seek(size + size % 2, 1)
