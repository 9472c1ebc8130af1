"""The entry point: parses arguments and turns errors into one line."""

import argparse
import sys
from collections.abc import Sequence

from rec_dist.cli import train
from rec_dist.errors import RecDistError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="rec-dist")
    commands = parser.add_subparsers(required=True)
    train.add_parser(commands)
    options = parser.parse_args(arguments)
    try:
        return int(options.run(options))
    except RecDistError as error:
        print(f"rec-dist: {error}", file=sys.stderr)
        return 1
