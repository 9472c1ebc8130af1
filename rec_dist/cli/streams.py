"""What ``-`` means: standard input or output, where there is one item."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import BinaryIO

from rec_dist.errors import InputError, RecDistError

DASH = "-"


@contextmanager
def source(path: str) -> Iterator[str]:
    """``path``, or for ``-`` that of a copy of standard input."""
    if path != DASH:
        yield path
        return
    from rec_dist.media.streams import standard_input

    with standard_input() as copy:
        try:
            yield str(copy)
        except RecDistError as error:
            raise type(error)(str(error).replace(str(copy), "standard input")) from error


@contextmanager
def standard_output(wants_json: bool) -> Iterator[BinaryIO]:
    """For a file's bytes. Meanwhile, whatever is printed goes to standard error."""
    if wants_json:
        raise InputError("-o - and --json would both write to standard output; drop one")
    if sys.stdout.isatty():
        raise InputError("-: standard output is a terminal; pipe it into a program or a file")
    stream = sys.stdout.buffer
    with redirect_stdout(sys.stderr):
        yield stream
    stream.flush()
