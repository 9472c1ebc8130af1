"""Where workers go: on made-up clusters, and on Ray's logical GPUs."""

import os
import subprocess
import sys
import time
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rec_dist.actors import placement, ray_internals, trainers
from rec_dist.actors.placement import Layout, Node, Planner, Seat
from rec_dist.errors import InputError, RecDistError
from rec_dist.jobs.recipe import Recipe
from rec_dist.pipelines.scheduler import Scheduler, ask
from rec_dist.pipelines.workers import Workers, uses_jax

GB = 10**9


def seats(*nodes, gpus=0, count=None, shared=True):
    layout = Layout.of(nodes, gpus, [node for node in nodes if node.gpus and shared], mind_memory=True)
    return layout.seats(layout.room if count is None else count)


def test_a_gpu_costs_no_worker():
    node = Node("a", 16, 64 * GB, gpus=1)
    assert seats(node, shared=False) == {Seat(): 16}
    assert seats(node) == {Seat(0.0625, node="a"): 16}


def test_each_node_s_workers_share_its_own_gpus():
    nodes = Node("head", 0, GB), Node("a", 4, 16 * GB, 1), Node("b", 20, 64 * GB, 1), Node("c", 8, 16 * GB)
    assert seats(*nodes) == {
        Seat(0.25, node="a"): 4,
        Seat(0.0625, node="b"): 16,
        Seat(node="b"): 4,
        Seat(avoid=("a", "b")): 8,
    }


def test_few_workers_are_spread_over_the_gpus():
    assert seats(Node("a", 32, 64 * GB, 4), count=3) == {Seat(1, node="a"): 3}
    assert seats(Node("a", 32, 64 * GB, 2), count=5) == {Seat(0.3333, node="a"): 5}


@pytest.mark.parametrize(("share", "workers"), [(0.5, 4), (0.4, 4), (2, 1), (0.1, 8)])
def test_a_share_that_was_asked_for(share, workers):
    nodes = Node("a", 8, 64 * GB, 2), Node("b", 8, 64 * GB)
    assert seats(*nodes, gpus=share, shared=False) == {Seat(share): workers}


def test_a_node_with_little_memory_gets_fewer_workers_but_never_none():
    assert seats(Node("a", 16, 3 * GB), Node("b", 2, 64 * GB)) == {Seat(memory=700_000_000): 4 + 2}
    assert seats(Node("a", 16, GB // 2)) == {Seat(memory=GB // 2): 1}


def test_a_node_that_is_on_request_is_no_room_for_other_work():
    assert seats(Node("a", 4, 16 * GB, 1, on_request=True), Node("b", 2, 16 * GB), shared=False) == {
        Seat(): 2
    }


@given(st.lists(st.tuples(st.integers(1, 70), st.integers(1, 99), st.integers(0, 8)), max_size=4), st.data())
def test_no_node_is_promised_more_than_it_has(sizes, data):
    nodes = {str(n): Node(str(n), cores, size * GB, gpus) for n, (cores, size, gpus) in enumerate(sizes)}
    count = data.draw(st.integers(0, 300))
    chosen = seats(*nodes.values(), count=count)
    assert chosen.total() == count
    for name, node in nodes.items():
        own = [seat for seat in chosen.elements() if seat.node == name]
        assert len(own) <= node.cores and sum(seat.memory for seat in own) <= node.memory
        assert all(chosen[seat] <= node.room(seat) for seat in own)


def test_which_work_uses_jax():
    for options in ({"effort": "best"}, {"fit_steps": 1}, {"search": "astar"}, {"preset": "paper"}):
        assert uses_jax(Recipe.of(**options))
    for options in ({}, {"effort": "fast"}, {"effort": "best", "fit_steps": 0}):
        assert not uses_jax(Recipe.of(**options))


def test_gpus_that_jax_cannot_use_are_left_alone(ray_cluster):
    """As on a Mac: Ray counts them, and the node's JAX has no plugin for them."""
    layout = Planner(None, None, uses_jax=True).layout()
    assert (layout.room, layout.gpu_room) == (8, 0)
    for impossible in (3, 1.5, -1):
        with pytest.raises(InputError, match="GPUs"):
            Planner(None, impossible, uses_jax=True).layout()


def make_worker():
    class Looking:  # Defined here so that Ray sends the class itself to its actors.
        def look(self, meetings):
            folder, expected = meetings[0]
            (folder / str(os.getpid())).touch()
            while len(os.listdir(folder)) < expected:
                time.sleep(0.05)
            return [(os.environ.get("CUDA_VISIBLE_DEVICES"), os.environ.get("JAX_PLATFORMS"))]

        def close(self):
            pass

    return Looking


def surroundings(workers, count, folder, notes, **options):
    """Of ``count`` workers that all run at once."""
    with workers.pool(True, make_worker(), notes.append, recipe=Recipe.of(**options)) as pool:
        return Counter(Scheduler([ask("look", (folder, count)) for _ in range(count)], pool))


@pytest.fixture
def usable_gpus(ray_cluster, monkeypatch):
    monkeypatch.setattr(placement, "jax_finds_gpu", lambda: True)


def test_work_without_jax_gets_more_workers_than_there_are_gpus(usable_gpus, tmp_path):
    assert surroundings(Workers(), 3, tmp_path, [], effort="fast") == {(None, "cpu"): 3}


def test_fine_tuning_shares_the_gpus(usable_gpus, tmp_path):
    seen = surroundings(Workers(), 3, tmp_path, [], effort="best")
    assert {device for device, _ in seen} == {"0", "1"}


def test_gpus_that_were_asked_for_in_vain_are_remarked_on(ray_cluster, tmp_path, caplog):
    notes = []
    surroundings(Workers(gpus_per_worker=0.5), 0, tmp_path, notes, effort="fast")
    assert "the GPUs will be idle" in notes[0]
    ((device, _),) = surroundings(Workers(gpus_per_worker=0.5), 1, tmp_path, notes, effort="best")
    assert device in ("0", "1") and "JAX finds no GPU" in caplog.text


@pytest.mark.parametrize(("workers", "gpus", "room"), [(9, None, 8), (3, 1, 2)])
def test_training_that_can_never_fit_is_refused(workers, gpus, room, ray_cluster):
    with (
        pytest.raises(InputError, match=f"all its {workers} workers at once.* has room for {room};"),
        trainers.shard_group([dict] * workers, workers, gpus_per_worker=gpus),
    ):
        pass


def test_training_says_what_it_waits_for_and_gives_up(ray_cluster, monkeypatch, caplog):
    monkeypatch.setattr(ray_internals, "can_grow", lambda: True)
    monkeypatch.setattr(trainers, "QUIET_SECONDS", 0.1)
    monkeypatch.setattr(trainers, "PATIENCE_SECONDS", 0.5)
    waiting = "2 of 2 training workers have not started; each needs 1 CPU and 4 GPUs"
    with pytest.raises(RecDistError, match=waiting), trainers.shard_group([dict] * 2, 2, gpus_per_worker=4):
        pass
    assert waiting in caplog.text


def test_training_spreads_its_shards_over_the_gpus(usable_gpus):
    with trainers.shard_group([lambda: dict(os.environ)] * 2, None) as group:
        assert sorted(group.call("get", "CUDA_VISIBLE_DEVICES")) == ["0", "1"]


def test_a_private_cluster_s_workers_have_the_user_s_home(tmp_path):
    """That is where gcloud and AWS keep their logins. Ray itself must leave nothing in it."""
    login = tmp_path / ".config/gcloud/application_default_credentials.json"
    login.parent.mkdir(parents=True)
    login.write_text("made up")
    program = """if True:
        import pathlib, ray
        from rec_dist.actors.cluster import connect
        from rec_dist.actors.placement import Seat

        with connect():
            read = ray.remote(lambda: next(pathlib.Path.home().glob(".config/gcloud/*")).read_text())
            print(ray.get(read.options(**Seat().options()).remote()))
    """
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_AUTH")}
    environment["HOME"] = str(tmp_path)
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, timeout=600)
    assert done.stdout == b"made up\n", done.stderr
    assert not {".ray", "ray_bootstrap_config.yaml"} & set(os.listdir(tmp_path))
