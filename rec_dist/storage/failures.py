"""What a failure of a disk or an object store means, and waiting out the kinds that pass.

TensorStore raises ``ValueError`` for nearly all, with the status and the server's answer in the text.
"""

import logging
import os
import random
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from rec_dist.errors import CorruptError, RecDistError, StoreError

Result = TypeVar("Result")

PATIENCE_SECONDS = 600.0
"""For a server that is busy or has gone away. S3 answers 503 for minutes while it splits a prefix."""
FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 30.0
_SECONDS_BETWEEN_WARNINGS = 60.0
_FAILURES = (OSError, ValueError, NotImplementedError)
_DAMAGE = ("DATA_LOSS", "FAILED_PRECONDITION", "INVALID_ARGUMENT", "OUT_OF_RANGE")
_BUSY_STATUSES = (408, 429, 500, 502, 503, 504, 509)
_BUSY_CODES = ("SlowDown", "RequestTimeout", "OperationAborted", "ConditionalRequestConflict")
_REGION_CODES = ("PermanentRedirect", "IllegalLocationConstraintException")
_MEANINGS = {
    **dict.fromkeys(
        ("ExpiredToken", "TokenRefreshRequired"),
        "the credentials have expired; renew them, and run the same command again",
    ),
    "InvalidToken": "the session token is not valid; check AWS_SESSION_TOKEN",
    "InvalidAccessKeyId": "the server does not know the access key; check AWS_ACCESS_KEY_ID",
    "SignatureDoesNotMatch": "the secret key does not fit the access key; check AWS_SECRET_ACCESS_KEY",
    "RequestTimeTooSkewed": "this machine's clock is too far from the server's",
    "NoSuchBucket": "there is no such bucket",
}

_log = logging.getLogger("rec_dist")
_this_thread = threading.local()


@dataclass(frozen=True)
class Bucket:
    """It carries the driver's endpoint and region, so that every worker talks to the same server."""

    scheme: str
    name: str
    endpoint: str | None = None
    region: str | None = None

    def __str__(self) -> str:
        return f"{self.scheme}://{self.name}"


@dataclass
class _Trouble:
    """A bucket's run of failures. It is shared, so that a thousand items do not each wait in turn."""

    since: float
    last: float
    warned: float | None = None


_answered: set[Bucket] = set()
_troubles: dict[Bucket, _Trouble] = {}


def aws_credentials() -> str:
    """Only what the user set up. The default chain asks metadata addresses, so it has to be asked for."""
    if chosen := os.environ.get("REC_DIST_AWS_CREDENTIALS"):
        return chosen
    if os.environ.get("AWS_ACCESS_KEY_ID"):
        return "environment"
    return "profile" if os.environ.get("AWS_PROFILE") else "anonymous"


def http_status(error: BaseException) -> int | None:
    found = re.search(r"\[http_response_code='(\d+)'\]", str(error))
    return int(found[1]) if found else None


def is_busy(error: BaseException) -> bool:
    """Whether a server answered that the same request may succeed later."""
    return http_status(error) in _BUSY_STATUSES or _code(error) in _BUSY_CODES


def _code(error: BaseException) -> str | None:
    """S3's name for the error. The answer to a HEAD request has no body, and so none."""
    found = re.search(r"\[http_response_body='.*?<Code>(\w+)</Code>", str(error), re.DOTALL)
    return found[1] if found else None


def _is_network(error: BaseException) -> bool:
    return "[curl_code=" in str(error)


def cause(error: Exception, bucket: Bucket | None = None) -> str:
    """The root of a complaint, without the steps that led there and the attachments, and what to do."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    message = " ".join(re.split(r" \[\w[\w ]*=", str(error))[0].split())
    if status := http_status(error):
        code = _code(error)
        answer = f"{status} {code}" if code else f"HTTP {status}"
        meaning = _meaning(status, code, message, bucket) or (
            code and message.partition(f"{code}: ")[2][:200]
        )
        return f"{meaning or 'the server refused the request'} ({answer})"
    if _is_network(error):
        server = f" {bucket.endpoint}" if bucket and bucket.endpoint else ""
        return f"the server{server} is out of reach ({message.rpartition('CURL error ')[2].split(': ')[0]})"
    if "resolve aws_region" in message:
        return "there is no such bucket, or its region is not known; check the name, or set AWS_REGION"
    if number := re.search(r"OS error (\d+)", str(error)):
        return os.strerror(int(number[1]))
    return message[:200] if message.startswith("Invalid") else message.rpartition(": ")[2][:200]


def _meaning(status: int, code: str | None, message: str, bucket: Bucket | None) -> str | None:
    if code in _MEANINGS:
        return _MEANINGS[code]
    region = re.search(r"expecting '([\w-]+)'", message)
    if region or code in _REGION_CODES or status in (301, 307):
        other = (
            f"is not in the region {bucket.region}" if bucket and bucket.region else "is in another region"
        )
        return f"the bucket {other}; set AWS_REGION to {region[1] if region else 'its own'}"
    if status in _BUSY_STATUSES or code in _BUSY_CODES:
        return "the server is busy"
    if status not in (401, 403):
        return None
    if bucket and bucket.scheme == "gs":
        return "access is denied; check the account of `gcloud auth application-default login`"
    if aws_credentials() == "anonymous":
        return (
            "access is denied, and no credentials were given; "
            "set AWS_ACCESS_KEY_ID, AWS_PROFILE or REC_DIST_AWS_CREDENTIALS=default"
        )
    return "access is denied; the credentials must allow listing the bucket as well as this request"


def _as_ours(
    error: Exception, what: object, verb: str, bucket: Bucket | None, more: str = ""
) -> RecDistError:
    """Damage, which stays, is told from a store that is out of reach for now: damaged tiles are replaced."""
    text = str(error)
    outside = re.search("OS error|os_error_code|resolve aws_region", text) or _is_network(error)
    # 416 is the answer to a range that a shard's index names, but that lies beyond its end.
    if verb == "read" and text.startswith(_DAMAGE) and not outside and http_status(error) in (None, 416):
        return CorruptError(f"{what}: is damaged ({cause(error, bucket)})")
    return StoreError(f"{what}: cannot be {verb}: {cause(error, bucket)}{more}")


@contextmanager
def writing(what: object) -> Iterator[None]:
    """Turn a failure of the disk or of TensorStore into a one-line error."""
    try:
        yield
    except RecDistError:
        raise
    except _FAILURES as error:
        raise _as_ours(error, what, "written", None) from error


@contextmanager
def impatiently() -> Iterator[None]:
    """Inside the block, this thread does not wait for a busy server."""
    _this_thread.impatient = True
    try:
        yield
    finally:
        _this_thread.impatient = False


def patiently(action: Callable[[], Result], what: object, verb: str, bucket: Bucket | None) -> Result:
    """The result of ``action``, which must be safe to repeat, or a one-line error that it cannot be ``verb``.

    It is tried again while the server is busy, or is out of reach although it has answered before. A server
    that never answered is more likely a mistyped one.
    """
    started, pause = time.monotonic(), FIRST_PAUSE_SECONDS
    while True:
        try:
            result = action()
        except RecDistError:
            raise
        except _FAILURES as error:
            passes = is_busy(error) or (_is_network(error) and bucket in _answered)
            if not bucket or not passes or getattr(_this_thread, "impatient", False):
                raise _as_ours(error, what, verb, bucket) from error
            if not _keep_waiting(bucket, cause(error, bucket), started):
                more = f", and still was after {PATIENCE_SECONDS / 60:.3g} minutes"
                raise _as_ours(error, what, verb, bucket, more) from error
            time.sleep(
                random.uniform(pause / 2, pause)
            )  # At random, so that workers do not come back as one.
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        else:
            if bucket:
                _answered.add(bucket)
                _troubles.pop(bucket, None)
            return result


def _keep_waiting(bucket: Bucket, reason: str, started: float) -> bool:
    now, trouble = time.monotonic(), _troubles.get(bucket)
    if trouble is None or now > trouble.last + 2 * _LONGEST_PAUSE_SECONDS:
        trouble = _troubles[bucket] = _Trouble(now, now)
    trouble.last = now
    if now >= min(started, trouble.since) + PATIENCE_SECONDS:
        return False
    if trouble.warned is None or now > trouble.warned + _SECONDS_BETWEEN_WARNINGS:
        trouble.warned = now
        _log.warning("%s: %s; trying again for up to %.3g minutes", bucket, reason, PATIENCE_SECONDS / 60)
    return True
