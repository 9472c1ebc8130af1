"""Which of its source's metadata an item keeps: what the user chose, and what a size has room for."""

from collections.abc import Callable, Collection, Iterator, Sequence

from rec_dist.media.base import Metadata, pack_blob, unpack_blob
from rec_dist.media.carried import B_FACTORS, CHOICES, EXIF, PARTS, Part, listed
from rec_dist.media.image.exif import Exif
from rec_dist.media.protein import b_factors

__all__ = ["CHOICES", "select"]


def select(
    metadata: Metadata, choice: str = "all", spare: Callable[[Metadata], int] | None = None
) -> tuple[Metadata, list[str]]:
    """What an item keeps of its source's metadata, and notes on the rest.

    Under a size, ``spare`` gives the bytes that some metadata would leave for the samples.
    """
    present = [part for part in PARTS if part.is_in(metadata)]
    notes = []
    if unwanted := [part for part in present if choice not in part.kept_by]:
        metadata = _without(metadata, unwanted)
        notes.append(f"left out, as asked: {listed([part.words for part in unwanted])}")
    if spare:
        metadata, lost = _fitted(metadata, [part for part in present if part not in unwanted], spare)
        if lost:
            notes.append(f"left out for want of room at this size: {listed(lost)}; a higher rate makes room")
    if B_FACTORS.is_in(metadata):
        notes.append(b_factors.describe(metadata.blobs["b_factors"]))
    return metadata, notes


def _fitted(
    metadata: Metadata, parts: Sequence[Part], spare: Callable[[Metadata], int]
) -> tuple[Metadata, list[str]]:
    optional = [(part, part.gives_way) for part in parts if part.gives_way is not None]
    kept, lost = _without(metadata, [part for part, _ in optional]), []
    room = spare(kept) if optional else 0
    for part, share in optional:
        for candidate, missing in _ever_less(metadata, part):
            trial = Metadata({**kept.fields, **candidate.fields}, {**kept.blobs, **candidate.blobs})
            if (left := spare(trial)) > max((1 - share) * room, 0):
                kept, room = trial, left if share == 1 else room  # Colour is not a description.
                lost += missing
                break
        else:
            lost.append(part.words)
    return kept, lost


def _ever_less(metadata: Metadata, part: Part) -> Iterator[tuple[Metadata, list[str]]]:
    """A part alone, and then what is still worth having of it, with words for what that lacks."""
    fields = {key: value for key, value in metadata.fields.items() if key in part.keys}
    yield Metadata(fields, {key: blob for key, blob in metadata.blobs.items() if key in part.keys}), []
    if part is EXIF:
        tags = Exif.parse(unpack_blob(metadata.blobs["exif"]))
        if smaller := tags.without_maker_note().to_bytes():
            yield Metadata({}, {"exif": pack_blob(smaller)}), ["the camera's maker note"]


def _without(metadata: Metadata, parts: Collection[Part]) -> Metadata:
    keys = {key for part in parts for key in part.keys}
    return Metadata(
        {key: value for key, value in metadata.fields.items() if key not in keys},
        {key: blob for key, blob in metadata.blobs.items() if key not in keys},
    )
