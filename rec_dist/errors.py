"""The errors that a user can cause or mend. Each message is one line that names the cause."""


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
