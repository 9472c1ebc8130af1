"""What a job reports."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rec_dist.errors import RecDistError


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
    tiles: int = 0
    tiles_by_node: Mapping[str, int] = field(default_factory=dict)
    """The tiles that this run coded. The others were kept from an earlier one."""
    path: Path | None = None
    """Where ``decompress`` wrote it."""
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
