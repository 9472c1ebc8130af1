"""Small calls travel together, large ones alone, and none is lost on the way."""

import itertools
import os
import time
from collections import Counter

import pytest
from support.systems import wait_for

from rec_dist.actors import crew, pools
from rec_dist.actors.batching import MOST_BATCHES, Backlog, Batch
from rec_dist.actors.pools import WorkerLostError
from rec_dist.pipelines.scheduler import Scheduler, ask
from rec_dist.pipelines.workers import Workers


def filled(workers, seconds, held_bytes=0):
    backlog = Backlog()
    backlog.workers = workers
    if seconds:
        backlog.learn([Batch(None, "work", ())], [seconds])
    while backlog.has_room(workers):
        backlog.add(Batch(None, "work", (), held_bytes))
    return backlog


@pytest.mark.parametrize(
    ("workers", "seconds", "size"),
    [(2, None, 1), (2, 1.3, 1), (2, 0.08, 3), (200, 0.08, 25), (2000, 1.3, 15), (2, 1e-6, MOST_BATCHES)],
)
def test_parcels_grow_with_the_workers_and_shrink_with_the_work(workers, seconds, size):
    assert len(filled(workers, seconds).take(more_to_come=False)) == size


def test_the_last_of_the_work_is_spread_over_all_workers():
    backlog, sizes = filled(200, 0.08), []
    while backlog:
        sizes.append(len(backlog.take(more_to_come=False)))
    assert sizes == sorted(sizes, reverse=True) and sizes[-200:] == [1] * 200


def test_samples_that_the_driver_holds_are_not_piled_up():
    assert len(filled(4, 0.001)) == 1000
    assert len(filled(4, 0.001, held_bytes=16 << 20)) == 16
    assert len(filled(4, 0.001, held_bytes=1 << 30)) == 2 * 4


def make_worker():
    class Napping:  # Defined here so that Ray sends the class itself to its actors.
        def nap(self, orders):
            import ray

            ((number, seconds),) = orders
            os._exit(1) if seconds is None else time.sleep(seconds)
            return [(number, ray.get_runtime_context().get_task_id(), False)]

        doze = nap

        def nap_again(self, orders):
            return [(*self.nap(orders)[0][:2], True)]

        def close(self):
            pass

    return Napping


def flow(number, seconds):
    try:
        return (yield from ask("nap", (number, seconds), held_bytes=0))
    except WorkerLostError:
        return number, None, None


def naps(pool, seconds):
    """The parcel of each, and whether it was repeated."""
    results = sorted(Scheduler(itertools.starmap(flow, enumerate(seconds)), pool))
    assert [number for number, _, _ in results] == list(range(len(seconds)))
    return [parcel for _, parcel, _ in results], [repeated for _, _, repeated in results]


@pytest.fixture(scope="module")
def pool(ray_cluster):
    with Workers(1).pool(True, make_worker(), print) as pool:
        yield pool


def test_large_items_among_small_ones_are_handed_back(pool):
    parcels, _ = naps(pool, [0] * 600 + [0.6] * 3 + [0] * 10)
    assert max(Counter(parcels).values()) > 20
    assert len(set(parcels[600:603])) == 3


def test_a_slow_input_does_not_wait_for_a_parcel_to_fill(pool):
    naps(pool, [0] * 100)
    taken = []

    def slowly():
        for number in range(200):
            time.sleep(0.05)
            taken.append(number)
            yield flow(number, 0)
            if answered:
                return

    answered = []
    for result in Scheduler(slowly(), pool):
        answered.append(result)
    assert len(answered) == len(taken) < 100


def test_items_whose_first_call_is_quick_are_not_all_opened_at_once(pool):
    naps(pool, [0] * 100)
    opened = itertools.count()

    def two_stages(number):
        yield from flow(number, 0)
        yield from ask("doze", (number, 0.1), held_bytes=0)

    results = Scheduler(map(two_stages, itertools.takewhile(lambda _: not ended, opened)), pool)
    ended = []
    for result in results:
        ended.append(result)
    assert len(ended) < 10


def test_an_item_that_kills_its_worker_takes_no_other_of_its_parcel_along(pool, monkeypatch):
    monkeypatch.setattr(pools, "MAX_ATTEMPTS", 1)  # Each takes the start of an actor.
    parcels, repeated = naps(pool, [0] * 300 + [None] + [0] * 10)
    assert [number for number, parcel in enumerate(parcels) if parcel is None] == [300]
    assert any(repeated) and not repeated[0]


def test_an_idle_worker_gives_its_core_back_and_another_comes_when_needed(pool, monkeypatch):
    import ray

    monkeypatch.setattr(crew, "IDLE_SECONDS", 0.2)
    monkeypatch.setattr(pools, "REVIEW_SECONDS", 0.05)
    naps(pool, [0])
    wait_for(lambda: ray.available_resources()["CPU"] == 7)
    wait_for(lambda: not pool.collect() and ray.available_resources()["CPU"] == 8)
    naps(pool, [0])
