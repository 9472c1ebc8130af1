"""Video in the ``pyramid`` preset."""

# ruff: noqa: I001  (it sorts by the modules that exist here, and these are those of the release)

from functools import partial
from unittest.mock import patch

import numpy as np
from golden.writers.pyramid import astronaut, coded, weights

from rec_dist.codec import video, video_side
from rec_dist.codec.bits import SectionWriter
from rec_dist.codec.plane_encoder import encode_plane
from rec_dist.codec.video_frames import MOST_GAIN, RUNGS, SIDE_SECTION, Scale, Scales
from rec_dist.codec.video_order import Picture, References, coding_order, to_frame, to_picture
from rec_dist.codec.video_prior import still_prior
from rec_dist.model.motion_tree import CANDIDATES, SENT_DELTAS, paint
from rec_dist.records import EncodedTile, TileCode


def clip(count, height, width, dtype=np.uint8, cut=None):
    """A pan with a square that moves against it, and perhaps a cut to another scene."""

    def frame(time):
        picture = np.pad(astronaut(), ((0, 200), (0, 200), (0, 0)), "reflect")
        top, left = (300, 20) if cut and time >= cut else (70, 160)
        pixels = picture[top + time // 2 :, left + time :][:height, :width].copy()
        pixels[height // 4 : height // 2, (-2 * time - 9) % width :][:, :8] //= 2
        return pixels.astype(dtype) * (np.iinfo(dtype).max // 255)

    return lambda: np.stack([frame(time) for time in range(count)])


def _random_leaves(random, shape, split_chance):
    leaves = []
    for place in video_side._walk(shape, lambda *_: random.random() < split_chance):
        change, deltas = random.integers(len(SENT_DELTAS)), np.zeros(4, int)
        sent = slice(*SENT_DELTAS[change])
        reach = 2**13 - 1 if random.random() < 0.01 else random.choice([1, 3, 9, 40])
        deltas[sent] = random.integers(-reach, reach + 1, 4)[sent]
        leaves.append([*place, random.integers(CANDIDATES), change, *deltas])
    return np.array(leaves)


def chance(stack, finest=0, step=0.1, coded_chance=0.5, split_chance=0.6, gain=2, rungs=()):
    """Leave motion, steps, maps and flags to chance. ``rungs`` are those of the first frames."""
    random, rungs = np.random.default_rng(5), list(rungs)

    def scale_for(scales, link, alone):
        rung = scales.nearest_rung(link, alone, step * 2 ** random.uniform(-0.5, 0.5))
        gains = random.integers(-gain, gain + 1, scales._map_shape)
        gains.flat[0], gains.flat[-1] = -MOST_GAIN, gain
        mapped = not link.references or random.random() < 0.5
        return Scale(rungs.pop(0) if rungs else rung, gains if mapped else None)

    def encode_tile(samples, signal, prior, goal, settings, block_search):
        count, height, width, _ = samples.shape
        sections, side, order = SectionWriter(), video_side.SideWriter(), coding_order(count)
        scales, references, error = Scales(height, width), References(order), 0.0
        for link in order:
            alone = not link.references or side.symbol("alone", 1, bool(rungs) or random.random() < 0.06)
            field, guides, planes = None, (), np.zeros((3, height, width))
            if not alone:
                inherited = references.inherited(link)
                field, leaves = (
                    np.zeros_like(inherited),
                    _random_leaves(random, inherited.shape, split_chance),
                )
                side.motion(leaves, field.shape, link.distance)
                for leaf in leaves:
                    paint(field, leaf, inherited, link.mirror)
                guides = references.predict(link, field)
                planes = guides[0]
            if side.symbol("coded", link.distance, alone or random.random() < coded_chance):
                scale = scale_for(scales, link, alone)
                scales.write(side, link, alone, scale)
                residual = scale.to_plane(to_picture(samples[link.frame], signal.peak) - planes)
                own, guide = (prior, scale.to_plane(*guides)) if guides else (still_prior(prior), None)
                planes = planes + scale.from_plane(
                    encode_plane(sections, residual, own, settings, guide, finest=finest)
                )
            references.add(Picture(link, planes, field))
            error += np.sum((to_frame(planes, signal) - samples[link.frame].astype(float)) ** 2)
        code = TileCode(dict(sorted({**sections.code().sections, SIDE_SECTION: side.data()}.items())))
        return EncodedTile(code, error, signal.peak, samples.size)

    stack.enter_context(patch.object(video, "encode_tile", encode_tile))


def _case(*given, **options):
    return partial(coded, *given, kind="video", **options)


CASES = {
    # As the encoder itself writes them.
    "video-long": _case(clip(70, 24, 32, cut=50), quality=45),
    "video-bound": _case(clip(3, 20, 24), quality=30, max_error=12, tile=16),
    # With its choices made for it.
    "video-motion": _case(clip(5, 75, 85, np.uint16), partial(chance, finest=2, step=0.3)),
    "video-keys": _case(clip(65, 20, 28, np.uint16), partial(chance, finest=1, step=0.3, coded_chance=0.3)),
    "video-memory": _case(
        clip(12, 64, 130), partial(chance, finest=3, step=0.5, coded_chance=0.1, split_chance=0.9)
    ),
    "video-small-map": _case(clip(1, 511, 513), partial(chance, finest=3, step=2.0, gain=1)),
    "video-large-map": _case(clip(1, 512, 512), partial(chance, finest=3, step=2.0, gain=1)),
    "video-gains": _case(
        clip(3, 70, 100, np.uint16), partial(chance, step=1.0, coded_chance=1, gain=MOST_GAIN)
    ),
    "video-one-level": _case(clip(2, 20, 24, np.uint16), partial(chance, finest=1, coded_chance=1)),
    "video-rungs": _case(clip(3, 4, 4, np.uint16), partial(chance, rungs=(RUNGS[0], RUNGS[-1], 0))),
    "video-weights": _case(clip(2, 20, 40, np.uint16), partial(chance, coded_chance=1), weights),
    "video-own-prior": _case(
        clip(3, 18, 21, np.uint16), partial(chance, coded_chance=1), weights, prior="own-video"
    ),
}
