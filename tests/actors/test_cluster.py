"""A cluster of several nodes, on loopback. Drivers are commands in other processes."""

import json
import os
import select
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from support.systems import assert_whole, command, free_port, photo, run_command, save, shard_states, wait_for

from rec_dist.actors.cluster import loopback_environment

RAY = [sys.executable, "-m", "ray.scripts.scripts"]
FLAGS = ["--effort", "fast", "--tile", "64", "--psnr", "32"]
PATIENCE = {
    "RAY_DASHBOARD_STARTUP_TIMEOUT_S": "300",
    "RAY_DASHBOARD_SUBPROCESS_MODULE_WAIT_READY_TIMEOUT": "300",
}
needs_proc = pytest.mark.skipif(
    sys.platform != "linux", reason="an unshared path is made with /proc/self/cwd"
)


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.environment = os.environ | loopback_environment(folder) | PATIENCE | {"RAY_TMPDIR": str(folder)}
        self.dashboard_port, self.nodes = free_port(), []
        program = [sys.executable, Path(__file__).with_name("cluster_host.py"), str(self.dashboard_port)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.host = psutil.Popen([*program, str(free_port())], env=self.environment, cwd=folder, **pipes)

    def answer(self) -> str:
        return next(line for line in self.host.stdout if line.startswith("ready ")).split()[1]

    def add_node(self) -> None:
        print(file=self.host.stdin, flush=True)
        self.nodes.append(psutil.Process(int(self.answer())))


def kill_family(parent: psutil.Process) -> None:
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            process.kill()


def is_busy(node: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return any("ray::Worker.run" in process.cmdline()[:1] for process in node.children(recursive=True))
    return False


@pytest.fixture(scope="module")
def bare_head():
    """A head that has no CPUs, and no other node until a test adds one."""
    # A short path, since Ray's sockets go in it.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        cluster = Cluster(Path(folder))
        with cluster.host:
            try:
                cluster.address = cluster.answer()
                yield cluster
            finally:
                kill_family(cluster.host)


@pytest.fixture
def cluster(bare_head):
    if not bare_head.nodes:
        bare_head.add_node()
    return bare_head


def test_a_job_on_a_head_without_cpus_asks_for_nodes_and_lets_them_go(bare_head):
    """It watches what an autoscaler would: the requests that wait, and the cores that are held."""
    program = """if True:
        import time, ray
        from ray.autoscaler.v2.sdk import get_cluster_resource_state
        from ray.experimental.internal_kv import internal_kv_get_gcs_client
        from rec_dist.actors import crew, pools
        from rec_dist.actors.batching import Batch
        from rec_dist.pipelines.workers import Workers

        class Echo:
            def echo(self, values):
                return values

            def close(self):
                pass

        def until(waiting, free):
            while True:
                answers.extend(outcome for _, (outcome,) in pool.collect())
                requests = get_cluster_resource_state(internal_kv_get_gcs_client()).pending_resource_requests
                found = sum(request.count for request in requests), ray.available_resources().get("CPU", 0)
                if found == (waiting, free):
                    return

        answers, submitted = [], 0
        crew.IDLE_SECONDS, crew.QUIET_SECONDS, pools.REVIEW_SECONDS = 1, 0.5, 0.2
        with Workers().pool(True, Echo, print) as pool:
            while pool.has_room:
                pool.submit(Batch(None, "echo", [submitted], held_bytes=0))
                submitted += 1
            until(waiting=crew.LEAST_SURPLUS, free=0)
            time.sleep(0.5)
            pool.collect()
            print("asked", flush=True)
            until(waiting=0, free=1)
            assert sorted(answers) == list(range(submitted))
    """
    environment = bare_head.environment | {"RAY_ADDRESS": bare_head.address}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], env=environment, **pipes) as driver:
        try:
            assert select.select([driver.stdout], [], [], 300)[0]
            assert driver.stdout.readline() == "asked\n", driver.stderr.read()
            bare_head.add_node()
            errors = driver.communicate(timeout=300)[1]
        finally:
            driver.kill()
    assert driver.returncode == 0, errors
    assert "waiting for a worker, which needs 1 CPU free on the cluster" in errors


@needs_proc
def test_a_store_that_the_nodes_do_not_share_is_found_before_any_work(cluster, tmp_path):
    source = save(tmp_path / "a.png", photo())
    arguments = ["encode", source, "-o", "/proc/self/cwd/s.zarr", "--address", cluster.address]
    done = run_command(*arguments, cwd=tmp_path, env=cluster.environment)
    assert done.returncode == 1
    assert "s.zarr: is not shared with the node" in done.stderr and done.stderr.count("\n") == 1
    assert not list((tmp_path / "s.zarr").iterdir())


def test_ray_job_submit(cluster, tmp_path):
    source = save(tmp_path / "a.png", photo(64, 128))
    job = command("encode", source, "-o", tmp_path / "s.zarr", *FLAGS, "--workers", 1)
    submit = [*RAY, "job", "submit", f"--address=http://127.0.0.1:{cluster.dashboard_port}", "--", *job]
    done = subprocess.run(submit, env=cluster.environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_whole(tmp_path / "s.zarr", {"a.png": photo(64, 128)})


@needs_proc
def test_a_node_joins_and_a_node_is_lost_while_a_job_runs(cluster, tmp_path):
    """The files are the driver's alone, so this also covers sources that workers cannot read."""
    program = """if True:
        import json, pathlib, sys, rec_dist
        from rec_dist.actors import crew

        crew.LEAST_SURPLUS = 2  # Each would have an item waiting for it when the input ends.

        def until_told():
            number = 0
            while not pathlib.Path("stop").exists():
                yield str(number), "/proc/self/cwd/a.png"
                number += 1

        for item in rec_dist.compress_iter(until_told(), sys.argv[1], effort="fast", tile=64, psnr=32):
            with open("log", "a") as log:
                print(json.dumps([item.name, str(item.error), list(item.tiles_by_node)]), file=log)
    """
    original, store, log = photo(64, 128), tmp_path / "s.zarr", tmp_path / "log"
    save(tmp_path / "a.png", original)
    log.touch()
    environment = cluster.environment | {"RAY_ADDRESS": cluster.address}

    def results():
        return [json.loads(line) for line in log.read_text().split("\n")[:-1]]

    def nodes_seen():
        assert driver.poll() is None
        return {node for _, _, nodes in results() for node in nodes}

    first = cluster.nodes[0]
    with subprocess.Popen([sys.executable, "-c", program, store], cwd=tmp_path, env=environment) as driver:
        try:
            wait_for(nodes_seen)
            cluster.add_node()
            wait_for(lambda: len(nodes_seen()) == 2)
            wait_for(lambda: is_busy(first))
            kill_family(first)
            (tmp_path / "stop").touch()
            assert driver.wait(300) == 0
        finally:
            driver.kill()
    assert {error for _, error, _ in results()} == {"None"}
    assert sorted(int(name) for name, _, _ in results()) == list(range(len(results())))
    assert len(shard_states(store)) == 2 * len(results())
    assert_whole(store, {name: original for name, _, _ in results()}, at_least=32)
