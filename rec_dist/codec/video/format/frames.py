"""The decoder of a video tile, of either generation.

For each frame of a stack the side information says whether it stands alone, and if not its motion. For each
again it says whether a residual follows, and if so its step. Then come the stack's residuals.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.codec.pyramid.format.residual_network import ResidualArchitecture
from rec_dist.codec.video.format.generation import Generation, Predicted, Reader
from rec_dist.codec.video.format.order import Order, Picture, References
from rec_dist.codec.video.format.prior import still_prior
from rec_dist.codec.video.format.scales import Scales
from rec_dist.codec.video.format.second import Second
from rec_dist.errors import CorruptError
from rec_dist.prior import Prior
from rec_dist.records import Signal, TileCode


def is_second(prior: Prior) -> bool:
    if not isinstance(architecture := load_model(prior).architecture, ResidualArchitecture):
        return False
    still = load_model(still_prior(prior))
    if not still.exact or {(own.channels, own.axes) for own in (architecture, still.architecture)} != {
        (3, 2)
    }:
        raise CorruptError(f"the prior {prior.digest[:8]} has networks that no video takes")
    return True


def generation_of(signal: Signal, prior: Prior) -> Generation:
    if is_second(prior):
        return Second(signal, prior)
    if signal.yuv:
        raise CorruptError("a clip in its own planes names a prior that codes only RGB")
    from rec_dist.codec.video.format.first import First  # Only it needs constriction.

    return First(signal, prior)


def decode_pictures(
    generation: Generation, reader: Reader, signal: Signal, order: Order, given: Sequence[Picture] = ()
) -> Iterator[Picture]:
    """In the order of coding."""
    references, scales, side = References(order, given), Scales(*signal.shape[1:3]), reader.side
    for stack in order:
        frames = []
        scales.open_stack()
        for link in stack:
            if not link.references or side.symbol("alone", 1):
                frames.append(Predicted.alone(link, signal.raster.size))
            else:
                pair = references.pair(link)
                frames.append(generation.predict(link, pair, reader.motion(link, pair)))
        coded = [
            (frame, scales.read(side, frame.link, frame.field is None))
            for frame in frames
            if side.symbol("coded", frame.link.distance)
        ]
        residuals = dict(zip((frame.link for frame, _ in coded), reader.residuals(coded), strict=True))
        for link, field, planes, _ in frames:
            if link in residuals and not np.isfinite(planes := planes + residuals[link]).all():
                raise CorruptError("a tile decodes to values that are not finite")
            references.add(picture := Picture(link, planes, field))
            yield picture


def decode_frames(
    generation: Generation,
    code: TileCode,
    signal: Signal,
    order: Order,
    given: Sequence[Picture] = (),
    first: int = 0,
) -> np.ndarray:
    """The tile's frames, which count from ``first``. Those that are ``given`` are shown before the others."""
    reader, count = generation.reader(code), signal.shape[0]
    frames = np.empty((count, signal.raster.size) if signal.yuv else signal.shape, signal.dtype)
    for picture in chain(given, decode_pictures(generation, reader, signal, order, given)):
        if 0 <= (place := picture.link.frame - first) < count:
            frames[place] = reader.corrected(generation.to_samples(picture.planes))
    reader.finish()
    return frames
