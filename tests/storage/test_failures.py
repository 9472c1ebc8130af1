"""A bucket that is busy, gone or forbidden. The server is on loopback."""

import io
import logging
import socket
import time
from collections import Counter

import pytest
from support.buckets import SLOW_DOWN, serving
from support.systems import QUICK, assert_whole, photo, save

import rec_dist
from rec_dist.cli.main import main
from rec_dist.storage import failures, locations
from rec_dist.storage.lease import Lease
from rec_dist.storage.locations import Location


@pytest.fixture(scope="module")
def running():
    with serving() as server, pytest.MonkeyPatch.context() as patch:
        patch.setattr(locations, "_RETRIES", {"max_retries": 1, "initial_delay": "1ms", "max_delay": "1ms"})
        yield server


class Clock:
    """Sleeping takes no time."""

    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(failures, "time", Clock())
    monkeypatch.setattr(failures, "_troubles", {})
    return failures.time


@pytest.fixture
def server(running, clock):
    yield running
    running.fault = lambda method, path: None


def test_five_minutes_of_slow_down_are_waited_out_and_reported(server, clock, caplog):
    file = Location.parse("s3://data/slow")
    server.fault = lambda method, path: SLOW_DOWN if clock.now < 300 else None
    file.write(b"arrived")
    assert 300 <= clock.now <= 330 and file.read() == b"arrived"
    warning = "s3://data: the server is busy (503 SlowDown); trying again for up to 10 minutes"
    assert set(caplog.messages) == {warning} and 4 <= len(caplog.messages) <= 5


def test_a_job_survives_although_every_kind_of_request_is_slowed_down(server, clock, tmp_path):
    original, seen = photo(32, 64), Counter()
    Location.parse("s3://data/in/a.png").write(save(tmp_path / "a.png", original).read_bytes())

    def at_first(method, path):  # More often than TensorStore tries by itself.
        seen[method, path] += 1
        return SLOW_DOWN if seen[method, path] <= 3 else None

    server.fault = at_first
    assert rec_dist.compress("s3://data/in", "s3://data/s.zarr", tile=32, psnr=30, **QUICK).ok
    Location.parse("s3://data/s.zarr/lease.json").write(None)  # Giving that back is not waited for.
    seen.clear()
    assert_whole("s3://data/s.zarr", {"a.png": original}, at_least=30)
    seen.clear()
    assert rec_dist.open("s3://data/s.zarr")["a.png"].preview(1).read().shape == (16, 32, 3)
    assert clock.now > 10


def test_patience_ends_once_for_all_requests(server, clock):
    server.fault = lambda method, path: SLOW_DOWN
    for name in "abc":
        with pytest.raises(
            rec_dist.StoreError, match=r"busy \(503 SlowDown\), and still was after 10 minutes$"
        ):
            Location.parse(f"s3://data/{name}").read()
    assert 600 <= clock.now <= 630
    clock.now += 3600  # A later job starts afresh.
    server.fault = lambda method, path: SLOW_DOWN if clock.now < 4400 else None
    assert Location.parse("s3://data/a").read() is None


def test_a_job_that_ends_does_not_wait_to_give_its_lease_back(server, clock):
    with Lease(Location.parse("s3://data/leased")):
        server.fault = lambda method, path: SLOW_DOWN
    assert clock.now == 0


def test_a_write_that_arrived_although_it_seemed_to_fail_is_no_conflict(server):
    file = Location.parse("s3://data/swapped")
    assert file.swap(None, b"ours") and file.swap(None, b"ours") and not file.swap(None, b"theirs")


def test_only_a_server_that_has_answered_is_waited_for(server, clock, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", endpoint := f"http://127.0.0.1:{closed.getsockname()[1]}")
        file = Location.parse("s3://data/a")
        with pytest.raises(rec_dist.StoreError, match=f"the server {endpoint} is out of reach"):
            file.read()
        assert clock.now == 0
        monkeypatch.setattr(failures, "_answered", {file.bucket})
        with pytest.raises(rec_dist.StoreError, match="still was after 10 minutes"):
            file.read()


REFUSALS = {
    r"access is denied; the credentials must .*\(403 AccessDenied\)": (403, "AccessDenied", "Access Denied"),
    "not in the region us-east-1; set AWS_REGION to its own": (301, "PermanentRedirect", "Use the endpoint."),
    "set AWS_REGION to eu-west-1": (
        *(400, "AuthorizationHeaderMalformed"),
        "The authorization header is malformed; the region 'us-east-1' is wrong; expecting 'eu-west-1'",
    ),
    "the credentials have expired": (400, "ExpiredToken", "The provided token has expired."),
    "check AWS_ACCESS_KEY_ID": (403, "InvalidAccessKeyId", "No such key in our records."),
    r"No such feature: versions\. \(501 NotImplemented\)": (
        501,
        "NotImplemented",
        "No such feature: versions.",
    ),
}


@pytest.mark.parametrize("expected", REFUSALS)
def test_a_refusal_is_explained_and_never_taken_for_damage(expected, server, clock):
    server.fault = lambda method, path: REFUSALS[expected]
    file = Location.parse("s3://data/s.zarr")
    for action in (
        *(file.exists, file.read, file.files, file.size, file.clear),
        lambda: file.write(b"x"),
        lambda: file.download(io.BytesIO()),
        lambda: rec_dist.open(str(file)),
        lambda: rec_dist.compress(photo(), str(file), **QUICK),
    ):
        with pytest.raises(rec_dist.StoreError, match=rf"^s3://data/s\.zarr[^\n]*{expected}"):
            action()
    assert clock.now == 0


def test_a_token_that_expires_during_a_resume_costs_no_tile(server):
    arguments = {"a": photo(32, 64)}, "s3://data/expiring.zarr"
    rec_dist.compress(*arguments, tile=32, **QUICK)
    server.fault = lambda method, path: REFUSALS["the credentials have expired"] if "/c.1" in path else None
    with pytest.raises(rec_dist.StoreError, match="have expired"):
        rec_dist.compress(*arguments, tile=32, **QUICK)
    server.fault = lambda method, path: None
    assert rec_dist.compress(*arguments, tile=32, **QUICK).tiles_by_node == {}


def test_without_credentials_the_command_says_how_to_give_them(server, monkeypatch, capsys):
    monkeypatch.setenv("REC_DIST_AWS_CREDENTIALS", "anonymous")
    server.fault = lambda method, path: (403, "AccessDenied", "Access Denied")
    assert main(["info", "s3://data/s.zarr"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "no credentials were given; set AWS_ACCESS_KEY_ID" in line


def test_a_worker_s_wait_is_reported_by_the_driver_while_it_lasts(ray_cluster, server, caplog):
    from rec_dist.pipelines.scheduler import Scheduler, ask
    from rec_dist.pipelines.workers import Workers

    class Reader:
        def __init__(self):
            import os

            os.environ.update(REC_DIST_AWS_CREDENTIALS="anonymous", no_proxy="127.0.0.1")

        def exists(self, files):
            return [file.exists() for file in files]

        def close(self):
            pass

    deadline = time.monotonic() + 300
    server.fault = lambda method, path: None if caplog.messages or time.monotonic() > deadline else SLOW_DOWN
    with Workers(1).pool(True, Reader, print) as pool:
        assert list(Scheduler([ask("exists", Location.parse("s3://data/none"))], pool)) == [False]
    assert time.monotonic() < deadline
    ((logger, level, message),) = caplog.record_tuples
    assert (logger, level) == ("rec_dist", logging.WARNING) and "s3://data: the server is busy" in message
