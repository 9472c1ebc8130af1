"""Flows and pools, with workers that only count."""

import itertools
import os

import pytest

from rec_dist.actors import pools
from rec_dist.actors.pools import LocalPool, WorkerLostError
from rec_dist.errors import InputError, RecDistError, StoreError, attempt
from rec_dist.pipelines.scheduler import Call, Scheduler, ask
from rec_dist.pipelines.workers import Workers


def make_worker():
    class Counting:  # Defined here so that Ray sends the class itself to its actors.
        def __init__(self):
            self.batches = []

        def echo(self, values):
            self.batches.append(list(values))
            return list(values)

        def surroundings(self, values):
            names = ("CUDA_VISIBLE_DEVICES", "JAX_PLATFORMS", "OMP_NUM_THREADS")
            return [tuple(os.environ.get(name) for name in names) for _ in values]

        def die(self, values):
            with open(values[0], "a") as log:
                log.write("x")
            os._exit(1)

        def close(self):
            pass

    return Counting


def flow(value, share=1.0, method="echo"):
    try:
        return (yield from ask(method, value, share))
    except StoreError:
        raise
    except RecDistError as error:
        return error


def test_an_endless_input_is_taken_only_as_results_are():
    taken = itertools.count()
    results = iter(Scheduler(map(flow, taken), LocalPool(make_worker())))
    assert list(itertools.islice(results, 50)) == list(range(50))
    assert next(taken) <= 52


def test_small_calls_go_in_batches():
    worker = make_worker()()
    results = list(Scheduler((flow(n, 0.25) for n in range(10)), LocalPool(lambda: worker)))
    assert sorted(results) == list(range(10))
    assert worker.batches == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9]]


def test_an_error_ends_its_own_stage_only():
    answers, bad = [], InputError("bad")

    def staged():
        try:
            yield (Call("echo", value, answers.append) for value in (1, bad, 3))
        except InputError as error:
            return error

    assert list(Scheduler([staged(), flow(7)], LocalPool(make_worker()))) == [bad, 7]
    assert answers == [1]


def test_a_store_that_fails_ends_the_job():
    with pytest.raises(StoreError):
        list(Scheduler([flow(StoreError("full")), flow(2)], LocalPool(make_worker())))


def test_a_bug_becomes_one_item_s_error_with_its_traceback_kept():
    error = attempt("a.png", lambda: 1 / 0)
    assert str(error) == "a.png: unexpected ZeroDivisionError: division by zero"
    assert "1 / 0" in error.__notes__[0]


def test_a_call_that_always_kills_its_worker_fails_alone(ray_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "MAX_ATTEMPTS", 2)  # Each takes the start of an actor.
    notes = []
    with Workers(1, gpus_per_worker=0).pool(True, make_worker(), notes.append) as pool:
        lost, spared = Scheduler([flow(tmp_path / "log", method="die"), flow(0, method="surroundings")], pool)
    assert isinstance(lost, WorkerLostError)
    assert (tmp_path / "log").read_text() == "xx"
    assert spared[1:] == ("cpu", "1")
    assert "a worker was lost" in notes[0]
