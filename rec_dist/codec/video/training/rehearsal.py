"""Takes a piece through the encoder, so that training sees what the encoder really meets."""

from collections.abc import Callable
from dataclasses import replace

from rec_dist.codec.contract import Footage
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.video.encoder.frames import FrameEncoder, Outlook, Tile
from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.encoder.writer import Writer
from rec_dist.codec.video.format.generation import Generation
from rec_dist.codec.video.format.order import Link, halvings, outwards
from rec_dist.codec.video.format.second import Second
from rec_dist.codec.video.training.pieces import Piece
from rec_dist.records import Settings

QUICK = replace(Effort.of(Settings("fast")), beam=64)


def rehearse(
    piece: Piece, footage: Footage, tools: Second, generation: Generation, writer: Writer, stack: int
) -> None:
    """The first frame is coded alone, the last from it, and then those between."""
    places = sorted({0, len(piece.numbers) - 1})
    number: Callable[[int], int] = piece.numbers.__getitem__
    order = [
        tuple(Link(number(link.frame), tuple(map(number, link.references))) for link in own)
        for own in outwards(places, 0, stack) + halvings(places, stack)
    ]
    lookahead = Lookahead(tools, footage.__getitem__, order, piece.step)
    tile = Tile(tools.signal, footage, generation, lambda: writer, order, range(0), measured=False)
    encoder = FrameEncoder(Outlook(tile, lookahead, piece.step))
    while not encoder.done:
        encoder.encode_next(piece.step)
