"""``rec-dist decode``."""

import argparse
from contextlib import ExitStack, closing
from typing import Any

from rec_dist.cli.options import add_cluster_options, add_output_options, span, spans
from rec_dist.cli.output import follow, print_json
from rec_dist.cli.streams import DASH, source, standard_output

_NOT_FOR_THE_API = ("run", "streams", "json", "quiet", "debug")


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "decode",
        help="write a store's items, or a .rec file, as ordinary files",
        description="Decode to a file, whose suffix chooses the format, or to a folder.",
    )
    parser.set_defaults(run=run, streams=True)
    parser.add_argument("source", metavar="SOURCE", help="a store, a .rec file, or -")
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE|FOLDER", help="where to write: a path, a URL, or -"
    )
    parser.add_argument("--item", metavar="NAME", help="only this item, variable or dataset of a store")
    parser.add_argument(
        "--region", type=spans, metavar="y0:y1,x0:x1", help="only this part; a range for each axis"
    )
    parser.add_argument("--frames", type=span, metavar="A:B", help="only these frames of a video")
    parser.add_argument(
        "--preview", type=int, default=0, metavar="LEVEL", help="an image at 1/2^LEVEL of its size"
    )
    parser.add_argument("--prior", metavar="PATH", help="for a .rec file that was coded with your own prior")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    add_output_options(parser)
    add_cluster_options(parser)


def run(options: argparse.Namespace) -> int:
    from rec_dist.pipelines.decompress import decompress_iter

    chosen = {name: value for name, value in vars(options).items() if name not in _NOT_FOR_THE_API}
    with ExitStack() as stack:
        chosen["source"] = stack.enter_context(source(options.source))
        if options.output == DASH:
            chosen["output"] = stack.enter_context(standard_output(options.json))
        results = stack.enter_context(closing(decompress_iter(progress=not options.quiet, **chosen)))
        totals = follow(results, options, lambda item: str(item["path"]))
    if options.json:
        items = [{key: item[key] for key in ("name", "path", "error", "notes")} for item in totals["items"]]
        print_json({**{key: totals[key] for key in ("done", "failed", "seconds")}, "items": items})
    return int(totals["failed"] > 0)
