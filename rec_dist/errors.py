"""The errors that a user can cause or mend. Each message is one line that names the cause."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

Result = TypeVar("Result")


class RecDistError(Exception):
    """Base of every error that rec-dist raises on purpose."""


class InputError(RecDistError, ValueError):
    """An input or a setting cannot be used."""


class CorruptError(RecDistError, ValueError):
    """A container, a code or a prior is damaged, incomplete or of an unknown version."""


class TargetError(InputError):
    """A rate or a quality cannot be met. The message says what can."""


class StoreError(RecDistError):
    """A store cannot be reached or written, or another job holds it. What it holds stays good."""


def attempt(label: object, action: Callable[..., Result], *arguments: Any) -> Result | RecDistError:
    """The result of ``action``, or its error as a value: one bad item must not end a job of a million."""
    try:
        return action(*arguments)
    except Exception as error:
        if isinstance(error, RecDistError):
            failure = error
        else:
            cause = (
                "out of memory" if isinstance(error, MemoryError) else f"unexpected {type(error).__name__}"
            )
            failure = RecDistError(f"{label}: {cause}: {' '.join(str(error).split())[:300]}")
        if failure is not error or error.__cause__:
            # As text, which survives the trip from a worker and does not keep the frames' arrays alive.
            failure.add_note("".join(traceback.format_exception(error)))
        failure.__cause__ = failure.__context__ = None
        return failure.with_traceback(None)


@contextmanager
def naming(label: object) -> Iterator[None]:
    """Put ``label`` before the message of an error from the codec, which knows no names."""
    try:
        yield
    except RecDistError as error:
        raise type(error)(f"{label}: {error}") from error


def extra_module(module: str, extra: str, name: object) -> Any:
    """A library that only some users need, and that ``name`` does."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{name}: needs {module}; run pip install 'rec-dist[{extra}]'") from error
