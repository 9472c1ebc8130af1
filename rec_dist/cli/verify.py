"""``rec-dist verify``."""

import argparse
from dataclasses import asdict
from typing import Any

import rec_dist
from rec_dist.cli.options import add_output_options
from rec_dist.cli.output import complain, counted, print_json, say
from rec_dist.cli.streams import source


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "verify",
        help="check that a store or a .rec file is whole",
        description="Name what is damaged or missing. The exit status is 0 only if everything is whole.",
    )
    parser.set_defaults(run=run)
    parser.add_argument("source", metavar="SOURCE", help="a store or a .rec file")
    add_output_options(parser)


def run(options: argparse.Namespace) -> int:
    with source(options.source) as path:
        verdict = rec_dist.verify(path, progress=not options.quiet)
    for problem in verdict.problems:
        complain(problem)
    if options.json:
        print_json({"whole": bool(verdict), **asdict(verdict)})
    elif verdict and not options.quiet:
        say(f"{options.source}: whole ({counted(verdict.items, 'item')}, {counted(verdict.tiles, 'tile')})")
    return int(not verdict)
