"""Images, audio, proteins and arrays in the ``pyramid`` preset."""

# ruff: noqa: I001  (it sorts by the modules that exist here, and these are those of the release)

import itertools
from contextlib import ExitStack
from functools import cache, partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from golden.observe import FOLDER
from skimage import data

import rec_dist
from rec_dist.codec import details, plane_encoder, pyramid, pyramid_encoder, pyramid_targets
from rec_dist.codec.bits import BitWriter
from rec_dist.codec.plane import weight_bins
from rec_dist.model.pyramid import Architecture, Pass, Widths
from rec_dist.model.pyramid_prior import WEIGHT_LEVELS, to_prior
from rec_dist.records import EncodedTile
from rec_dist.storage.items import DTYPES
from rec_dist.storage.priors import write_prior

ALL_PREVIEWS = [1, 2, 3, 4, 5]
_TINY = {"fine": Widths(4, 2, 3, 1, 1), "coarse": Widths(6, 2, 4, 2, 2)}
_OWN_PRIORS = {
    "own-line": ("protein", Architecture(axes=1, passes=(Pass(0, 2, 0), Pass(0, 2, 1), Pass(2, 3)), **_TINY)),
    "own-image": ("image", Architecture(**_TINY)),
    "own-extreme": ("array", Architecture(channels=1, passes=(Pass(0, 3),), **_TINY)),
    "own-video": ("video", Architecture(guides=2, **_TINY)),
}


def own_prior(name):
    """Tiny networks with random weights, which stand for those that users have trained."""
    kind, architecture = _OWN_PRIORS[name]
    path, random, arrays = FOLDER / f"{name}.safetensors", np.random.default_rng(1), {}
    for level in (0, 1):
        own = {
            layer: random.normal(0, 0.5 / np.prod(shape[:-1]) ** 0.5, shape)
            for layer, shape in architecture.shapes(level).items()
        }
        own["basis"] = random.normal(
            0, 0.2, (5, architecture.widths(level).hidden + 1, sum(architecture.outputs(level)))
        )
        own["log_std"], own["log_scale"] = (
            random.normal(0, 0.3, (4, 3, 5)),
            random.integers(-26, 9, (4, 3, 5)) / 8,
        )
        arrays |= {f"{architecture.network(level)}/{layer}": array for layer, array in own.items()}
    if name == "own-extreme":  # Scales and corrections beyond their limits.
        arrays["fine/inr0.out"][:, 3] = arrays["fine/basis"][..., 3] = 0
        arrays["fine/inr0.out.bias"][[0, 1, 3]] = 23, -9, 1e-6
        arrays["fine/inr1.out.bias"][:2] = 20, -20
    if not path.exists():
        write_prior(path, to_prior(kind, architecture, arrays, {}))
    return path


def coded(samples, *steering, prior=None, previews=(), **options):
    """The file, and the arguments of ``observe_file``. ``samples`` is a function that makes them."""
    with ExitStack() as stack:
        if verbatim not in steering:
            stack.enter_context(patch.object(pyramid_targets, "_verbatim_within", lambda *_: None))
        for steer in steering:
            steer(stack)
        file = rec_dist.encode(samples(), **{"effort": "fast", **options}, prior=prior and own_prior(prior))
    return file, {"prior": prior, "previews": list(previews)}


def weights(stack, choices=((1, 1, 1),)):
    """Weight latents at every level that can have them. ``choices`` says which of the three, in turn."""
    random, turns = np.random.default_rng(2), itertools.cycle(choices)

    def tune(self, level, truth, mean, log_std):
        flags, count = self._sections[level.number, "detail"], level.model.weight_latents(level.number)
        if not count:
            return None, mean, log_std
        flags.write(1, 1)
        latents = [np.zeros((rows, count)) for rows in level.patches.counts]
        for rank, (part, used) in enumerate(zip(WEIGHT_LEVELS, next(turns), strict=True)):
            flags.write(used, 1)
            if used:
                posterior = random.normal(0, 0.4, latents[rank].shape), np.full(latents[rank].shape, -0.6)
                latents[rank] = self._latents(level.number, part, weight_bins(level, rank), *posterior)
        return latents, mean, log_std

    stack.enter_context(patch.object(plane_encoder, "_worth_tuning", lambda *_: True))
    stack.enter_context(patch.object(plane_encoder._Encoder, "_tune", tune))


def shifts(stack, indices=range(26)):
    """Every shift in turn, and so the lowest and highest bins and every order of the staged integers."""
    turns = itertools.cycle(indices)
    stack.enter_context(patch.object(details, "_best_shift", lambda *_: next(turns)))


def offsets(stack, values=(4095, 1, 2048, 777, 3333)):
    """Offsets of the bins up to the last one."""
    turns = itertools.cycle(values)
    stack.enter_context(patch.object(plane_encoder.plan, "safe_offset", lambda _: next(turns)))


def corrections(stack):
    """The last head's correction at every level, whether or not it helps."""
    stack.enter_context(
        patch.object(plane_encoder, "np", SimpleNamespace(**{**vars(np), "vdot": lambda *_: 1}))
    )


def finest(stack, level):
    stack.enter_context(patch.object(plane_encoder, "_finest_worth_coding", lambda *_: level))


def variant(stack, number):
    stack.enter_context(
        patch.object(pyramid_encoder.Tile, "choose_variant", lambda self, _: setattr(self, "variant", number))
    )


def touch_ups(stack):
    """Each tile takes the next quantum."""
    turns, attempt = itertools.count(), pyramid_targets._to_goal

    def mends(self, count):
        index, stream = next(turns) % 16, BitWriter()
        positions, multiples = np.array([3, 4, 30 + index]), np.array([2, -1, 1]) * (1 + 8 // (index + 1))
        stream.write(index, 4)
        stream.write_sparse(positions, multiples, sum(plane.size for plane in self.planes))
        return stream, positions, multiples * pyramid.TOUCH_UP_QUANTA[index]

    stack.enter_context(patch.object(pyramid_encoder.Attempt, "_mends", mends))
    stack.enter_context(
        patch.object(pyramid_targets, "_to_goal", lambda *given: attempt(*given).touched_up(3))
    )


def verbatim(stack):
    def encode_tile(samples, *_):
        return EncodedTile(pyramid.pack_verbatim(samples), 0.0, 0.0, samples.size)

    stack.enter_context(patch.object(pyramid_targets, "encode_tile", encode_tile))


astronaut = cache(data.astronaut)


def photo(height, width, top=60, left=170):
    return lambda: astronaut()[top : top + height, left : left + width]


def deep(height, width):
    """16 bits show a change that 8 would round away."""
    return lambda: photo(height, width)().astype(np.uint16) * 257


def noise(*shape, spread=1.0, seed=3):
    return np.random.default_rng(seed).normal(0, spread, shape)


def sound(length, channels):
    time = np.arange(length)[:, None]
    tones = np.sin(time / (5 + 2 * np.arange(channels)) + 3 * np.sin(time / 400)) * np.cos(time / 900) / 2
    return lambda: (tones + noise(length, channels, spread=0.002)).astype(np.float32)


def trace(atoms):
    turns = np.radians(100) * np.arange(atoms)
    helix = np.stack([2.3 * np.cos(turns), 2.3 * np.sin(turns), 30 * np.sin(turns / 40)], axis=1)
    return lambda: (helix + noise(atoms, 3, spread=0.3).cumsum(axis=0)).astype(np.float32)


def field(*shape):
    return (
        np.sin(sum(axis * (0.2 + 0.07 * n) for n, axis in enumerate(np.indices(shape)))) + noise(*shape) / 20
    )


def _full_range(dtype):
    """It touches both ends of the type, so that decoded values are clipped."""
    ends = np.finfo(dtype) if np.dtype(dtype).kind == "f" else np.iinfo(dtype)
    low, high = (-1e150, 1e150) if dtype == "float64" else (ends.min, ends.max)
    wave = field(9, 11)
    middle = ((wave.clip(-0.7, 0.7) / 1.5 + 0.5) * (float(high) - float(low)) + float(low)).astype(dtype)
    middle[wave > 0.7], middle[wave < -0.7] = high, low
    return middle


def _holes():
    samples = (1000 + field(3, 12, 14)).astype(np.float32)
    samples[0, 2:5], samples[1, 0, 0], samples[2, 7, 3:9] = np.nan, np.inf, -np.inf
    samples.view(np.uint32)[2, 11, 13] = 0xFFC01234
    return samples


def _with_alpha(channels, dtype, peak):
    opacity = np.clip(field(21, 26), 0, 0.8)[..., None] / 0.8
    return (np.dstack([photo(21, 26)()[..., :channels] / 255, opacity]) * peak).astype(dtype)


def _far_repeat():
    """The same bytes again, as far back as LZMA's dictionary reaches."""
    samples = np.zeros((1024, 1024), np.uint8)
    samples[0, :48] = samples[-1, -48:] = np.random.default_rng(4).integers(1, 256, 48)
    return samples


def _spikes():
    """Details that the search cannot reach, and very many orders of magnitude."""
    samples = field(24, 28)
    samples.reshape(-1)[::37] += 10.0 ** np.linspace(0, 6, 19)
    return samples


def _case(*given, **options):
    return partial(coded, *given, **options)


_AUDIO = {"kind": "audio", "sample_rate": 8000}
_SOME_WEIGHTS = partial(weights, choices=((0, 0, 1), (0, 1, 0), (1, 0, 0), (1, 0, 1)))
CASES = {
    # As the encoder itself writes them.
    "image-large": _case(photo(301, 419, 20, 40), bpp=0.25, previews=ALL_PREVIEWS),
    "image-tuned": _case(lambda: data.brick()[:192, :256], quality=62, effort="default"),
    "image-tiles": _case(deep(75, 97), psnr=30, tile=32, kind="image", previews=ALL_PREVIEWS),
    "image-segments": _case(lambda: (128 + noise(64, 64, 3, spread=20)).astype(np.uint8), quality=85),
    "image-astar": _case(photo(48, 56), quality=92, search="astar", block_bits=4, seed=2**32 - 1),
    "image-astar-wide": _case(deep(64, 64), quality=30, search="astar"),
    "image-seed": _case(deep(20, 24), seed=12345),
    "image-pixel": _case(photo(1, 1), previews=[1]),
    "image-row": _case(deep(1, 37), previews=[1, 3]),
    "image-column": _case(deep(50, 2), previews=[2]),
    "image-six": _case(deep(6, 6), quality=90),
    "image-seven": _case(deep(7, 6), quality=90),
    "image-grey": _case(lambda: photo(19, 22)()[..., :1], previews=[1]),
    "image-flat": _case(lambda: np.full((20, 30, 3), 77, np.uint8), previews=[2]),
    "image-rgba": _case(partial(_with_alpha, 3, np.uint8, 255), previews=[1, 2]),
    "image-float-alpha": _case(partial(_with_alpha, 1, np.float32, 1), kind="image", previews=[1]),
    "image-float": _case(lambda: (photo(14, 15)() * 3.5 - 200).astype(np.float32), kind="image"),
    "image-exact": _case(photo(12, 14), max_error=0),
    "image-bound": _case(photo(30, 34), quality=30, max_error=9),
    "image-saturated": _case(
        lambda: (data.checkerboard()[15:45, 10:40] > 128).astype(np.uint8) * 255, quality=20
    ),
    "array-narrow-index": _case(partial(np.ones, 28_672, np.uint8), tile=28_671),
    "array-wide-index": _case(partial(np.ones, 28_673, np.uint8), tile=28_672),
    "array-line": _case(partial(field, 150), quality=30),
    "array-series": _case(partial(field, 14, 3, 9, 2), psnr=30, tile=8),
    "array-equal-sides": _case(partial(field, 7, 7, 7), psnr=25),
    "array-holes": _case(_holes, max_error=0.05),
    "array-big-endian": _case(lambda: (300 * field(8, 9)).astype(">i2"), quality=20),
    "array-half-bound": _case(lambda: (100 * field(16, 16)).astype(np.float16), psnr=20, max_error=0.04),
    "array-spikes": _case(_spikes, max_error=0.002),
    **{f"array-{dtype}": _case(partial(_full_range, dtype), quality=5, kind="array") for dtype in DTYPES},
    "audio-tiles": _case(sound(2500, 2), kbps=12, tile=1000, **_AUDIO),
    "audio-int16": _case(
        lambda: (sound(700, 1)()[:, 0] * 65000).clip(-32768, 32767).astype(np.int16), quality=5, **_AUDIO
    ),
    "protein": _case(trace(150), kind="protein", rmsd=0.3, tile=100),
    # With some of its choices made for it.
    "image-weights": _case(deep(131, 165), weights, quality=25, previews=[1]),
    "image-some-weights": _case(deep(50, 70), _SOME_WEIGHTS, quality=25),
    "image-strips": _case(deep(230, 260), weights, corrections, quality=1, prior="own-image"),
    "array-extreme": _case(partial(field, 10, 14), corrections, quality=30, prior="own-extreme"),
    "array-extreme-shifts": _case(
        partial(field, 14, 49), shifts, offsets, quality=30, tile=7, prior="own-extreme"
    ),
    "image-largest-shifts": _case(deep(11, 12), partial(shifts, indices=[24]), quality=95),
    "array-least-shift": _case(partial(field, 9, 10), partial(shifts, indices=[25]), max_error=1e-4),
    "image-last-offset": _case(photo(90, 100), partial(offsets, values=[4095]), quality=30),
    "image-shifts": _case(deep(21, 27), shifts, offsets, quality=95, tile=14),
    "image-coarse-only": _case(deep(60, 70), partial(finest, level=2), previews=[1, 3]),
    "image-touch-ups": _case(deep(16, 16), touch_ups, quality=70, tile=4),
    "image-touch-ups-bound": _case(
        partial(_with_alpha, 3, np.uint8, 255), touch_ups, quality=40, max_error=7
    ),
    "image-verbatim": _case(deep(9, 11), verbatim, previews=[1, 2]),
    "image-verbatim-far": _case(_far_repeat, verbatim),
    "array-verbatim": _case(lambda: _holes()[:, :3, :4], verbatim),
    "array-weights": _case(partial(field, 40, 70), weights, psnr=22),
    "array-shifts": _case(_spikes, shifts, offsets, max_error=0.002, tile=14),
    "array-slices": _case(partial(field, 3, 9, 2, 10), partial(variant, number=0), psnr=30),
    "array-cosines": _case(partial(field, 3, 9, 2, 10), partial(variant, number=1), psnr=30),
    **{
        f"audio-variant-{number}": _case(
            sound(2 * bands + 77, 1 + number % 3), partial(variant, number=number), quality=1, **_AUDIO
        )
        for number, bands in enumerate((256, 512, 1024, 2048, 128))
    },
    "audio-weights": _case(sound(3000, 1), weights, partial(variant, number=0), quality=1, **_AUDIO),
    "protein-weights": _case(trace(1100), weights, kind="protein", quality=1, prior="own-line"),
}
