"""What the residual networks are trained on: frames as the encoder met them, and the blocks that it chose."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.layers import join
from rec_dist.codec.contract import Footage
from rec_dist.codec.pyramid.encoder.smooth_level import Truth
from rec_dist.codec.pyramid.format.network import Gain
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.codec.pyramid.format.residual_network import GUIDES, HINTS
from rec_dist.codec.video.encoder.second import Residuals, SecondWriter, StackEncoder
from rec_dist.codec.video.format.guides import Guides, Spots, Steps
from rec_dist.codec.video.format.residuals import BLOCK, block_grid, descend
from rec_dist.codec.video.format.second import Second
from rec_dist.codec.video.format.sheets import Key, Pyramid, Sheet
from rec_dist.codec.video.training.pieces import SIDE, Piece
from rec_dist.codec.video.training.rehearsal import QUICK, rehearse
from rec_dist.errors import InputError
from rec_dist.prior import Prior

WINDOWS = ((32, 64), (32, 32), (32, 32), (16, 16), (8, 8))
"""The positions that each level sees, from the finest. The coarsest three see a whole piece."""
_CHROMA_SHARE = 0.4
"""Of the crops whose chroma has coded blocks at the finest level."""
_IDLE_NATS = 30.0
_PIECE_POWER, _FRAME_POWER = 0.7, 0.8


@dataclass(frozen=True)
class Example:
    """One frame."""

    pyramid: Pyramid
    guides: Guides
    sheets: dict[Key, Sheet]
    coded: dict[Key, np.ndarray]
    nats: float
    """About what it costs."""


class _Watcher(StackEncoder):
    coded: dict[Key, np.ndarray]

    def blocks(self, key: Key, odds: np.ndarray) -> np.ndarray:
        self.coded[key] = super().blocks(key, odds)
        return self.coded[key]


def _one_frame(sheets: dict[Key, Sheet], frame: int, coarse: type) -> dict[Key, Sheet]:
    return {
        key: Sheet(sheet.coarse[frame, None].astype(coarse), sheet.details[frame, None].astype(np.float16))
        for key, sheet in sheets.items()
    }


class Collector(SecondWriter):
    def __init__(self, generation: Second) -> None:
        super().__init__(generation, QUICK)
        self.examples: list[Example] = []

    def code_stack(self, stack: Residuals) -> np.ndarray:
        pyramid, guides, watcher = self.generation.pyramid, stack.find_guides(), _Watcher(self, stack)
        watcher.coded = {}
        decoded = descend(load_model(self.generation.prior), watcher, pyramid, stack.steps, lambda: guides)
        nats = np.zeros(len(decoded))
        for key, (_, details) in stack.sheets.items():
            squares = np.square(details * stack.steps.dense(key.level, pyramid.grids[key.level]))
            nats += np.log1p(squares * squares / 16).sum(axis=(1, 2, 3)) / 4
            watcher.coded.setdefault(key, np.zeros((len(nats), *block_grid(pyramid.grids[key.level])), bool))
        for frame in range(len(nats)):
            own = Guides(
                Steps([notes[frame, None].copy() for notes in stack.steps.notes]),
                _one_frame(guides.means, frame, np.float32),
                _one_frame(guides.differences, frame, np.float16),
            )
            coded = {key: blocks[frame, None] for key, blocks in watcher.coded.items()}
            if any(blocks.any() for blocks in coded.values()):
                self.examples.append(
                    Example(pyramid, own, _one_frame(stack.sheets, frame, np.float16), coded, nats[frame])
                )
        return decoded


def collect(piece: Piece, prior: Prior, subsampled: bool) -> Collector:
    """Holds about 12 MB."""
    signal, samples = piece.coded_as(subsampled)
    generation = Second(signal, prior)
    rehearse(
        piece,
        Footage(piece.numbers, samples),
        generation,
        generation,
        writer := Collector(generation),
        generation.stack,
    )
    return writer


class Crop(NamedTuple):
    """Of one level. Arrays have a first axis of one, so that crops can be joined into a batch."""

    truth: Truth
    active: np.ndarray
    """1 at the positions of coded blocks."""
    named: np.ndarray
    """For each block, 1 if the encoder had to say whether it is coded."""
    part: np.ndarray
    """1 for the part of the coarser window that this one is, among ``[down, across]``."""
    channels: np.ndarray
    """1 for the channels of the coarser level's image that it takes."""
    weight: np.ndarray
    noise: np.ndarray


class Examples:
    def __init__(self, pieces: Sequence[Sequence[Example]]) -> None:
        self._examples, odds = [example for piece in pieces for example in piece], []
        if not self._examples:
            raise InputError("the clips are blank, and there is nothing to learn from them")
        for piece in pieces:
            # Codecs are compared by relative size, so a piece that costs little counts more.
            whole = sum(example.nats for example in piece) + 30 * _IDLE_NATS
            odds += [(example.nats + _IDLE_NATS) ** _FRAME_POWER / whole**_PIECE_POWER for example in piece]
        self._odds = np.divide(odds, sum(odds))

    def draw(self, random: np.random.Generator) -> list[Crop]:
        """From the finest level."""
        example = self._examples[random.choice(len(self._examples), p=self._odds)]
        weight = SIDE**2 / (example.nats + _IDLE_NATS) ** _FRAME_POWER / 100
        planes = [key.plane for key, coded in example.coded.items() if key.plane and coded.any()]
        plane = random.choice(planes) if planes and random.random() < _CHROMA_SHARE else 0
        scale, turn = np.float32(random.choice([-1, 1]) * random.uniform(0.85, 1.15)), random.choice([-1, 1])
        crops: list[Crop] = []
        corner, above = np.zeros(2, int), np.array(WINDOWS[-1]) // 2
        for level, size in reversed(list(enumerate(WINDOWS))):
            key, parts = Key(level, 0 if level else plane), 2 * above // size
            # A part with more coded blocks is drawn more often, and counts for less.
            chances = _coded_blocks(example, key, 2 * corner, 2 * above, parts) + 1.0
            chances /= chances.sum()
            part = np.eye(chances.size, dtype=np.float32)[
                random.choice(chances.size, p=chances.ravel())
            ].reshape(parts)
            weight /= chances.size * np.vdot(chances, part)
            corner, above = 2 * corner + np.argwhere(part)[0] * size, np.array(size)
            truth, active, named = _window(example, key, corner, size, scale, turn)
            channels = np.eye(3, dtype=np.float32)[[plane] if not level else slice(None)]
            noise = random.standard_normal(truth.details.shape, np.float32)
            crops.insert(
                0,
                Crop(truth, active, named, part[None], channels[None], np.full(1, weight, np.float32), noise),
            )
        return crops


def _blocks(example: Example, key: Key, corner: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """Whether each block of a window is coded: ``[1, rows, columns]``, with -1 beyond the sheet."""
    found, (top, left) = np.full((1, size[0] // BLOCK, size[1] // BLOCK), -1), corner // BLOCK
    own = example.coded.get(key, found[:, :0, :0])[
        :, top : top + found.shape[1], left : left + found.shape[2]
    ]
    found[:, : own.shape[1], : own.shape[2]] = own
    return found


def _coded_blocks(
    example: Example, key: Key, corner: np.ndarray, size: np.ndarray, parts: np.ndarray
) -> np.ndarray:
    coded = _blocks(example, key, corner, size.tolist()) > 0
    return coded.reshape(parts[0], -1, parts[1], coded.shape[2] // parts[1]).sum(axis=(1, 3))


def _window(
    example: Example, key: Key, corner: np.ndarray, size: tuple[int, int], scale: np.float32, turn: int
) -> tuple[Truth, np.ndarray, np.ndarray]:
    """``scale`` changes the step and the sign a little, and a ``turn`` of -1 swaps the references."""
    blocks, channels = _blocks(example, key, corner, size), 3 if key.level else 1
    active = (blocks > 0).repeat(BLOCK, 1).repeat(BLOCK, 2)[..., None]
    if key not in example.sheets:  # Of a piece that is too small to have this level.
        zeros = [np.zeros((1, *size, count), np.float32) for count in (3, 9, 3 * GUIDES + HINTS, 12)]
        gain = Gain(np.ones(1, np.float32), np.ones((1, *size, 1), np.float32))
        return (
            Truth(zeros[0], zeros[1], None, zeros[2], zeros[3], gain),
            zeros[0][..., :1],
            0 * blocks.astype(np.float32),
        )
    spots = Spots.of(example.pyramid.grids[key.level], np.array([[0, *corner]]), size)
    field, guide = example.guides.take(key, spots)
    field = field[:, :-1, :-1]
    guide[..., :-HINTS] *= np.tile(np.array([1] * 5 + [turn] * 4, np.float32), channels) * scale
    coarse, details = (spots.take(own) * field * scale for own in example.sheets[key])
    present = join(
        spots.inside.repeat(channels, 3), spots.take(example.pyramid.present(key)[None]) & spots.inside
    )
    coded = (present & active).astype(np.float32)
    named = blocks >= 0
    if key.parent in example.coded:
        parents = _blocks(example, key.parent, np.zeros(2, int), (SIDE, SIDE))[0] > 0
        top, left = corner // BLOCK
        named &= parents.repeat(2, 0).repeat(2, 1)[top : top + named.shape[1], left : left + named.shape[2]]
    truth = Truth(coarse, details * spots.inside, None, guide, coded, Gain(np.ones(1, np.float32), field))
    return (
        truth,
        active.astype(np.float32),
        (named & (key.parent in example.coded) & (not key.plane)).astype(np.float32),
    )
