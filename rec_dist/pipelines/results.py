"""What a job reports."""

import math
import os
import stat
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rec_dist.errors import RecDistError
from rec_dist.jobs.origins import FileOrigin
from rec_dist.jobs.tasks import Opened
from rec_dist.media.image.ome import members
from rec_dist.records import Signal
from rec_dist.storage.items import Tally

WARNING = "warning: "
"""The start of a note that says that the result may be of no use."""
_WARNING_SHARE = 1 / 3
"""An error of this share of the standard deviation is a signal-to-noise ratio of 9.5 dB."""


@dataclass(frozen=True, slots=True)
class ItemResult:
    """One item of a job. If it failed, it has only its name and ``error``."""

    name: str
    error: RecDistError | None = None
    kind: str | None = None
    shape: tuple[int, ...] = ()
    bytes: int = 0
    """As a ``.rec`` file, header and metadata included."""
    bpp: float | None = None
    """Bits for each pixel, atom or sample."""
    kbps: float | None = None
    psnr: float | None = None
    """Of what the decoder gives."""
    rmsd: float | None = None
    max_error: float | None = None
    """In physical units, if the values are packed."""
    tiles: int = 0
    tiles_by_node: Mapping[str, int] = field(default_factory=dict)
    """The tiles that this run coded. The others were kept from an earlier one."""
    path: Path | str | None = None
    """Where ``decompress`` wrote it: a path, or the URL in a bucket."""
    notes: Sequence[str] = ()

    @property
    def tiles_coded(self) -> int:
        return sum(self.tiles_by_node.values())


@dataclass(frozen=True)
class Report:
    """The items of a job, in the order in which they finished."""

    items: Sequence[ItemResult]
    seconds: float
    passed_over: int = 0
    """Hidden files and sidecars in input folders."""
    skipped: Sequence[str] = ()
    """The paths of the first thousand of them, each with its format if that is known but not read."""

    @property
    def failures(self) -> list[ItemResult]:
        return [item for item in self.items if item.error]

    @property
    def ok(self) -> bool:
        return not self.failures

    @property
    def bytes(self) -> int:
        return sum(item.bytes for item in self.items)

    @property
    def tiles_by_node(self) -> dict[str, int]:
        total: Counter[str] = Counter()
        for item in self.items:
            total.update(item.tiles_by_node)
        return dict(total)

    def __repr__(self) -> str:
        failed = "".join(f"\n  {item.error}" for item in self.failures[:10])
        counts = f"{len(self.items)} items, {len(self.failures)} failed, {self.bytes:,} bytes"
        return f"<Report: {counts}, {self.seconds:.1f} s{failed}>"


def coded_result(
    name: str, origin: object, opened: Opened, tally: Tally, nodes: Mapping[str, int]
) -> ItemResult:
    """Of an item that is whole. ``nodes`` counts the tiles that this run coded."""
    header = opened.header
    signal, size = header.signal, opened.overhead + tally.code_bytes
    notes = [*opened.notes, *opened.assignment.budget.notes, *_too_coarse(signal, tally)]
    if nodes and (before := _file_bytes(origin)) and size > before and not members(Path(str(origin))):
        notes.append(
            f"the result is larger than its source ({size:,} bytes for {before:,}); "
            "keep the source, or ask for a lower quality"
        )
    return ItemResult(
        name,
        kind=signal.kind,
        shape=signal.shape,
        bytes=size,
        bpp=8 * size / header.points,
        kbps=8 * size / opened.seconds / 1000 if opened.seconds else None,
        psnr=tally.psnr(signal.peak),
        rmsd=math.sqrt(tally.squared_error / header.points) if signal.kind == "protein" else None,
        max_error=tally.max_error * opened.assignment.budget.unit,
        tiles=header.tile_count,
        tiles_by_node=dict(nodes),
        notes=tuple(notes),
    )


def _too_coarse(signal: Signal, tally: Tally) -> list[str]:
    """The last net: whatever the target and the PSNR say, little may be left of what varies in the data."""
    error = math.sqrt(tally.squared_error / max(tally.finite_samples, 1))
    if not signal.spread or not _WARNING_SHARE * signal.spread < error < math.inf:  # A square may overflow.
        return []
    return [
        f"{WARNING}the RMS error is {error / signal.spread:.0%} of the data's own standard deviation; "
        "for more detail use --relative-error 0.01, a smaller --max-error or a higher target"
    ]


def _file_bytes(origin: object) -> int | None:
    """Of a local file that is the whole source of an item."""
    if type(origin) is not FileOrigin or origin.location.bucket:
        return None
    try:
        state = os.stat(origin.location.path)
    except OSError:  # Only the workers may reach it.
        return None
    return state.st_size if stat.S_ISREG(state.st_mode) else None
