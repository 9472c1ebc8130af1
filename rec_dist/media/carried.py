"""The metadata that travels with an item: what to call each part, when it stays, and what holds it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from rec_dist.media.base import Metadata

CHOICES = ("all", "colour", "none")
_SHARE = 1 / 3
"""The most of a size that descriptions may take from the samples."""


@dataclass(frozen=True)
class Part:
    words: str
    keys: tuple[str, ...]
    """Its fields and blobs."""
    home: str
    """A format that holds it."""
    kept_by: tuple[str, ...] = ("all",)
    gives_way: float | None = _SHARE
    """Under a size, it goes if it would bring the metadata over this share. None if it never does."""

    def is_in(self, metadata: Metadata) -> bool:
        return any(key in metadata.fields or key in metadata.blobs for key in self.keys)


_COLOUR = ("all", "colour")
PALETTE = Part("the palette and its indices", ("palette",), ".png", CHOICES, None)
RESIDUES = Part("the residues", ("residues",), ".cif", CHOICES, None)
SAMPLE_RATE = Part("the sample rate", ("rate",), ".wav", CHOICES, None)
FRAME_TIMES = Part("the frame times", ("fps",), ".mkv", CHOICES, None)
ROTATION = Part("the rotation", ("rotation", "mirrored"), ".mkv", CHOICES, None)
ASPECT = Part("the pixel aspect", ("aspect",), ".mkv", CHOICES, None)
AUDIO = Part("the audio", ("audio", "audio.mka", "audio ends"), ".mkv", CHOICES, None)
PROFILE = Part("the colour profile", ("icc", "srgb"), ".png", _COLOUR, 1.0)
COLOUR_CHUNKS = Part("the colour description", ("gAMA", "cHRM", "cICP"), ".png", _COLOUR, 1.0)
COLOUR_TAGS = Part("the colour tags", ("primaries", "transfer"), ".mkv", _COLOUR, 1.0)
CHANNEL_LAYOUT = Part("the channel layout", ("channel_layout",), ".wav", CHOICES)
FIELD_ORDER = Part("the field order", ("first_field",), ".mkv", CHOICES)
MASTERING = Part("the HDR mastering data", ("mastering", "light"), ".mkv", _COLOUR)
MASTERING_CHUNKS = Part("the HDR mastering data", ("mDCV", "cLLI"), ".png", _COLOUR)
RESOLUTION = Part("the resolution", ("dpi", "dpcm", "density"), ".tif")
TIFF = Part("the TIFF's description (axes, scale, georeferencing)", ("tiff",), ".tif")
EXIF = Part("EXIF", ("exif",), ".png")
XMP = Part("XMP", ("xmp",), ".png")
TAGS = Part("the tags", ("tags",), ".flac")
CLIP_TAGS = Part("the tags (such as date and place)", ("clip tags",), ".mkv")
CHAPTERS = Part("the chapters", ("chapters",), ".mkv")
SUBTITLES = Part("the subtitles", ("subtitles",), ".mkv")
B_FACTORS = Part("the B-factors", ("b_factors",), ".cif")
ATTRIBUTES = Part("the attributes", ("attributes",), ".zarr", CHOICES, None)

PARTS = (
    *(ATTRIBUTES, PALETTE, RESIDUES, SAMPLE_RATE, FRAME_TIMES, ROTATION, ASPECT, AUDIO),
    *(PROFILE, COLOUR_CHUNKS, COLOUR_TAGS, CHANNEL_LAYOUT, FIELD_ORDER, MASTERING, MASTERING_CHUNKS),
    *(RESOLUTION, TIFF, EXIF, XMP, TAGS, CLIP_TAGS, CHAPTERS, SUBTITLES, B_FACTORS),
)
"""In the order in which they are given room. Keys that are in none of them always stay."""


def left_out(metadata: Metadata, kept: Collection[Part] = ()) -> list[str]:
    """Notes for a writer that holds only the ``kept`` parts."""
    return no_place_for([part for part in PARTS if part not in kept and part.is_in(metadata)])


def no_place_for(parts: Sequence[Part]) -> list[str]:
    return [
        f"this format has no place for {listed([p.words for p in parts if p.home == home])}; {home} has"
        for home in dict.fromkeys(part.home for part in parts)
    ]


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
