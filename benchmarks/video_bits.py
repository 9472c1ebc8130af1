"""Where a clip's bytes go, by kind of frame and by part."""

import argparse
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from round_trips import argument_parser, print_table
from video import prepare

import rec_dist
from rec_dist.codec.video.encoder.frames import FrameEncoder
from rec_dist.codec.video.format.order import Link

KINDS = ("Alone", "Key", "16 and 8 apart", "4 and 2 apart", "1 apart")


def kind_of(link: Link) -> str:
    if link.mirror > 0:
        return KINDS[len(link.references)]
    return KINDS[2 + (link.distance <= 4) + (link.distance == 1)]


def shares(clip: Path, options: argparse.Namespace) -> list[str]:
    """A frame that stands alone after a cut counts with its stack."""
    bits, encode = Counter[tuple[str, str]](), FrameEncoder.encode_next

    def counted(encoder: FrameEncoder, step: float) -> None:
        kind, writer = kind_of(encoder.outlook.tile.order[len(encoder.steps)][0]), encoder.writer
        side, residual = writer.side.bits, writer.sections.bits
        encode(encoder, step)
        bits.update(
            {(kind, "side"): writer.side.bits - side, (kind, "residual"): writer.sections.bits - residual}
        )

    with mock.patch.object(FrameEncoder, "encode_next", counted):
        data = rec_dist.encode(
            clip, quality=options.quality, effort=options.effort, prior=options.prior, workers=0
        )
    cells = [
        " + ".join(f"{bits[kind, part] / len(data) / 0.08:.0f}" for part in ("side", "residual"))
        for kind in KINDS
    ]
    return [*cells, f"{100 - bits.total() / len(data) / 0.08:.1f}"]


def main(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[str]]:
        with tempfile.TemporaryDirectory() as folder:
            for path in sorted(options.folder.iterdir()):
                prepare(
                    path, clip := Path(folder, "clip.y4m"), options.frames, options.max_height, enlarge=False
                )
                yield [path.stem, *shares(clip, options)]

    print_table(["% of the file: motion, steps and skipping + residual", *KINDS, "Headers"], rows())


if __name__ == "__main__":
    parser = argument_parser(__doc__, "holds the clips")
    parser.add_argument("--frames", type=int, default=130, metavar="N", help="the first so many of each clip")
    parser.add_argument(
        "--max-height", type=int, default=540, metavar="ROWS", help="scale taller clips to this"
    )
    parser.add_argument("--quality", type=float, default=45)
    main(parser.parse_args())
