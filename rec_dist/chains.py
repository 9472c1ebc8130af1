"""How the tiles of a long clip lean on each other.

Key frames come at a fixed distance, and the clip's last frame is one too. A *chain* is about 250 frames whose
key frames are predicted from each other, and its *spine* is the tile that holds them. A *group* is a tile
with the frames between some key frames. It needs their spines, and no other group.

    frame    0     32    64    96  | 128   160   192   199
    spines   K  ←  K  ←  I  →  K   |  K  ←  K  ←  I  →  K
    groups   └─ 0 ─┴─ 1 ─┴─ 2 ─┴── 3 ─┴─ 4 ─┴─ 5 ─┴─ 6 ─┘
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Chaining:
    """What an item's header states."""

    key_distance: int
    """It divides the frames of a group."""
    groups: int
    """In one chain."""


@dataclass(frozen=True)
class Chains:
    """Those of one clip."""

    chaining: Chaining
    frames: int
    group_frames: int

    @property
    def _chain_frames(self) -> int:
        return self.chaining.groups * self.group_frames

    @property
    def count(self) -> int:
        return -(-self.frames // self._chain_frames)

    def group(self, number: int) -> range:
        """The frames that it shows, key frames too."""
        return range(number * self.group_frames, min((number + 1) * self.group_frames, self.frames))

    def chain(self, number: int) -> range:
        return range(number * self._chain_frames, min((number + 1) * self._chain_frames, self.frames))

    def keys(self, frames: range, reach: int = 0) -> list[int]:
        """The key frames among some frames, and so many more on each side if there are any."""
        distance, last = self.chaining.key_distance, self.frames - 1
        start, stop = (
            max(frames.start - reach * distance, 0),
            min(frames.stop + reach * distance, self.frames),
        )
        return sorted({*range(start, stop, distance), *[last] * (stop > last)})

    def ends(self, group: int) -> list[int]:
        """The key frames of a group, and the next one."""
        frames = self.group(group)
        return self.keys(range(frames.start, frames.stop + 1))

    def needed(self, group: int) -> range:
        """The chains whose spines a group needs."""
        first, *_, last = self.ends(group) * 2
        return range(first // self._chain_frames, last // self._chain_frames + 1)
