"""The entry point: parses arguments and turns errors into one line."""

import argparse
import io
import logging
import os
import re
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

import rec_dist
from rec_dist.cli.output import complain
from rec_dist.errors import InputError, RecDistError

_COMMANDS = ("encode", "decode", "info", "verify", "train", "report")
"""Modules with an ``add_parser``. They import what is slow only when they run."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Before Python 3.14, the -1e20 of "--fill-value -1e20" is taken for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    """Looks the version up only when asked, which argparse's own action cannot."""

    def __call__(self, parser: argparse.ArgumentParser, *arguments: Any, **options: Any) -> None:
        print(f"rec-dist {rec_dist.__version__}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="rec-dist", description=rec_dist.__doc__)
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="print the version"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in _COMMANDS:
        import_module(f"rec_dist.cli.{name}").add_parser(commands)
    for command in (parser, *commands.choices.values()):
        command.add_argument(
            "--debug", action="store_true", default=argparse.SUPPRESS, help="show tracebacks with errors"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A file's name need not be text in any encoding.
            stream.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(arguments, argparse.Namespace(debug=False))
    logging.getLogger("rec_dist").setLevel(
        logging.ERROR if getattr(options, "quiet", False) else logging.NOTSET
    )
    try:
        if str(getattr(options, "output", "")) == "-" and not getattr(options, "streams", False):
            raise InputError("-: this command cannot write to standard output; give a file's name")
        status = int(options.run(options) or 0)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        complain("interrupted")
        return 130
    except BrokenPipeError:  # Whoever read our output has had enough; Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if options.debug:
            traceback.print_exc()
        complain(_one_line(error))
        return 1


def _one_line(error: Exception) -> str:
    if isinstance(error, RecDistError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"unexpected {type(error).__name__}: {error} (--debug shows where)"
