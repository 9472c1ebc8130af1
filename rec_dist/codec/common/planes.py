"""How each kind of signal becomes planes ``[height, width, channels]`` for the pyramid, and back.

Every map is orthonormal, so a squared error in the planes is the same in the samples. A kind may have
several variants of its map; the encoder chooses one for each tile.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from rec_dist.codec.common.colour import RGB_TO_OPPONENT

Shape = tuple[int, ...]


class Layout:
    def variants(self, shape: Shape) -> int:
        return 1

    def plane_shapes(self, shape: Shape, variant: int) -> list[Shape]:
        raise NotImplementedError

    def to_planes(self, samples: np.ndarray, variant: int) -> list[np.ndarray]:
        raise NotImplementedError

    def from_planes(self, planes: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray:
        raise NotImplementedError

    def guide(self, earlier: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray | None:
        """What the planes before it tell of the next."""
        return None


def cosine_matrix(size: int) -> np.ndarray:
    """The orthonormal DCT-II: row ``k`` is the ``k``-th basis vector."""
    basis = np.cos(np.pi * np.arange(size)[:, None] * (np.arange(size) + 0.5) / size)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


class _Image(Layout):
    """Colour as one plane of three channels; grey, opacity and black ink as planes of one."""

    def plane_shapes(self, shape: Shape, variant: int) -> list[Shape]:
        colour = 3 * (shape[2] >= 3)
        return [(*shape[:2], 3)] * (colour // 3) + [(*shape[:2], 1)] * (shape[2] - colour)

    def to_planes(self, samples: np.ndarray, variant: int) -> list[np.ndarray]:
        channels = samples.shape[2]
        planes = [samples[..., :3] @ RGB_TO_OPPONENT] if channels >= 3 else []
        return planes + [samples[..., [channel]] for channel in range(3 * len(planes), channels)]

    def from_planes(self, planes: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray:
        parts = [plane @ RGB_TO_OPPONENT.T if plane.shape[2] == 3 else plane for plane in planes]
        return np.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]


class _Audio(Layout):
    """A sine-window MDCT: time runs down and frequency across. Stereo becomes its sum and difference."""

    _BANDS = (256, 512, 1024, 2048, 128)

    def variants(self, shape: Shape) -> int:
        return len(self._BANDS)

    def plane_shapes(self, shape: Shape, variant: int) -> list[Shape]:
        bands = self._BANDS[variant]
        return [(-(-shape[0] // bands), bands, 1)] * shape[1]

    @staticmethod
    def _rotate(frames: np.ndarray, sign: int) -> None:
        """Overlap neighbouring frames in place. The two ends stay square, so that tiles stand alone."""
        half = frames.shape[1] // 2
        angle = np.pi / 4 * (1 - (np.arange(half) + 0.5) / half)
        before, after = frames[:-1, : half - 1 : -1], frames[1:, :half]
        cos, sin = np.cos(angle), sign * np.sin(angle)
        before[:], after[:] = cos * before - sin * after, cos * after + sin * before

    def to_planes(self, samples: np.ndarray, variant: int) -> list[np.ndarray]:
        from scipy.fft import dct

        bands = self._BANDS[variant]
        mixed = samples @ cosine_matrix(2) if samples.shape[1] == 2 else samples
        planes = []
        for channel in mixed.T:
            frames = np.pad(channel, (0, -len(channel) % bands)).reshape(-1, bands)
            self._rotate(frames, 1)
            planes.append(dct(frames, type=4, norm="ortho")[..., None])
        return planes

    def from_planes(self, planes: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray:
        from scipy.fft import dct

        channels = []
        for plane in planes:
            frames = dct(plane[..., 0], type=4, norm="ortho")
            self._rotate(frames, -1)
            channels.append(frames.reshape(-1)[: shape[0]])
        mixed = np.stack(channels, axis=-1)
        return mixed @ cosine_matrix(2) if shape[1] == 2 else mixed


class _Protein(Layout):
    """The trace as one row of three channels."""

    def plane_shapes(self, shape: Shape, variant: int) -> list[Shape]:
        return [(1, *shape)]

    def to_planes(self, samples: np.ndarray, variant: int) -> list[np.ndarray]:
        return [samples[None]]

    def from_planes(self, planes: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray:
        return planes[0][0]


def plane_axes(shape: Shape) -> list[int]:
    """An array's two longest axes, the later ones among equals."""
    return sorted(sorted(range(len(shape)), key=lambda axis: (shape[axis], axis))[-2:])


def _mix(stack: np.ndarray, inverse: bool) -> np.ndarray:
    """A DCT along all axes but the last two."""
    for axis in range(stack.ndim - 2):
        matrix = cosine_matrix(stack.shape[axis])
        stack = np.moveaxis(np.tensordot(matrix, stack, (int(not inverse), axis)), 0, axis)
    return stack


class _Array(Layout):
    """A stack of planes along the two longest axes. Variant 1 takes a DCT along each of the others."""

    def variants(self, shape: Shape) -> int:
        return 1 + (len(self.plane_shapes(shape, 0)) > 1)

    @staticmethod
    def _order(shape: Shape) -> list[int]:
        last = plane_axes(shape)
        return [axis for axis in range(len(shape)) if axis not in last] + last

    def plane_shapes(self, shape: Shape, variant: int) -> list[Shape]:
        sizes = [1] + [shape[axis] for axis in self._order(shape)]
        return [(*sizes[-2:], 1)] * math.prod(sizes[:-2])

    def to_planes(self, samples: np.ndarray, variant: int) -> list[np.ndarray]:
        stack = samples.transpose(self._order(samples.shape))
        stack = _mix(stack, inverse=False) if variant else stack
        return list(stack.reshape(-1, *self.plane_shapes(samples.shape, variant)[0]))

    def from_planes(self, planes: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray:
        order = self._order(shape)
        stack = np.stack(planes).reshape([shape[axis] for axis in order])
        return (_mix(stack, inverse=True) if variant else stack).transpose(np.argsort(order))


class _GuidedArray(Layout):
    """Slices along two of the three longest axes, in an odd variant after a DCT along the others.

    They are coded in at most four stacks: every eighth slice, and then those half-way between, again and
    again. A slice's guides are the two that it lies between, or twice the one before it.
    """

    _STRIDES = 8, 4, 2, 1

    @staticmethod
    def _orders(shape: Shape) -> list[list[int]]:
        longest = sorted(range(len(shape)), key=lambda axis: (shape[axis], axis), reverse=True)[:3]
        pairs = itertools.combinations(longest, min(len(shape), 2))
        return [[axis for axis in range(len(shape)) if axis not in pair] + sorted(pair) for pair in pairs]

    def variants(self, shape: Shape) -> int:
        return 6 if sum(length > 1 for length in shape) > 2 else 1

    def _arrange(self, shape: Shape, variant: int) -> tuple[list[int], Shape, list[np.ndarray]]:
        """The order of the axes, the shape of all slices as one stack, and the slices of each plane."""
        order = self._orders(shape)[variant // 2]
        *others, height, width = 1, *(shape[axis] for axis in order)
        count, first = math.prod(others), self._STRIDES[0]
        numbers = [np.arange(0, count, first)] + [np.arange(own, count, 2 * own) for own in self._STRIDES[1:]]
        return order, (count, height, width, 1), [own for own in numbers if len(own)]

    def plane_shapes(self, shape: Shape, variant: int) -> list[Shape]:
        _, whole, numbers = self._arrange(shape, variant)
        return [(len(own), *whole[1:]) for own in numbers]

    def to_planes(self, samples: np.ndarray, variant: int) -> list[np.ndarray]:
        order, whole, numbers = self._arrange(samples.shape, variant)
        stack = samples.transpose(order)
        stack = (_mix(stack, inverse=False) if variant % 2 else stack).reshape(whole)
        return [stack[own] for own in numbers]

    def _gather(self, planes: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray:
        _, whole, numbers = self._arrange(shape, variant)
        stack = np.zeros(whole, planes[0].dtype)
        for own, plane in zip(numbers, planes, strict=False):
            stack[own] = plane
        return stack

    def from_planes(self, planes: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray:
        order = self._orders(shape)[variant // 2]
        stack = self._gather(planes, shape, variant).reshape([shape[axis] for axis in order])
        return (_mix(stack, inverse=True) if variant % 2 else stack).transpose(np.argsort(order))

    def guide(self, earlier: Sequence[np.ndarray], shape: Shape, variant: int) -> np.ndarray | None:
        if not earlier:
            return None
        stack, own = self._gather(earlier, shape, variant), self._arrange(shape, variant)[2][len(earlier)]
        before, after = own - own[0], own + own[0]
        return np.concatenate([stack[before], stack[np.where(after < len(stack), after, before)]], axis=-1)


LAYOUTS: dict[str, Layout] = {"image": _Image(), "audio": _Audio(), "protein": _Protein(), "array": _Array()}
GUIDED_ARRAYS = _GuidedArray()


def layout_for(kind: str, guides: int) -> Layout:
    """For a prior whose networks take so many guides."""
    return GUIDED_ARRAYS if kind == "array" and guides == 2 else LAYOUTS[kind]
