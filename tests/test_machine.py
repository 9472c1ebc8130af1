"""Limits as Docker, Kubernetes and Slurm set them, in made-up trees of control groups."""

import os
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import psutil
import pytest

from rec_dist import machine
from rec_dist.actors import cluster
from rec_dist.pipelines.workers import Workers

GB = 10**9
VERSION_1 = "4:memory:/docker/abc\n3:cpuset:/\n1:cpu,cpuacct:/docker/abc\n0::/"
CASES = {
    "no control groups": (None, {}, 64, 256 * GB),
    "no limits": ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 256 * GB),
    "docker": ("0::/", {"cpu.max": "200000 100000", "memory.max": 4 * GB}, 2, 4 * GB),
    "part of a core": ("0::/", {"cpu.max": "50000 100000"}, 1, 256 * GB),
    "more than the host has": ("0::/", {"cpu.max": "9900000 100000", "memory.max": 999 * GB}, 64, 256 * GB),
    "a limit further up": (
        "0::/slurm/job/step",
        {
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/job/cpu.max": "350000 100000",
            "slurm/memory.high": GB,
        },
        *(3, GB),
    ),
    "docker, version 1": (
        VERSION_1,
        {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": GB},
        *(2, GB),
    ),
    "no limits, version 1": (
        VERSION_1,
        {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": 2**63},
        *(64, 256 * GB),
    ),
}


@pytest.fixture(autouse=True)
def large_host(monkeypatch):
    memory = psutil.virtual_memory()._replace(total=256 * GB)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)


def lay_out(root, groups, files):
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{value}\n")


@pytest.mark.parametrize("case", CASES)
def test_limits(case, tmp_path):
    groups, files, cores, memory = CASES[case]
    lay_out(tmp_path, groups, files)
    assert (machine.usable_cores(tmp_path), machine.usable_memory(tmp_path)) == (cores, memory)


@pytest.mark.parametrize(
    ("cores", "gigabytes", "workers"), [(2, 200, 2), (32, 5, 4), (32, 1, 1), (1, 200, 1)]
)
def test_a_private_cluster_has_the_workers_that_both_limits_allow(
    cores, gigabytes, workers, tmp_path, monkeypatch
):
    lay_out(tmp_path, "0::/", {"cpu.max": f"{cores}00000 100000", "memory.max": gigabytes * GB})
    for function in (machine.usable_cores, machine.usable_memory):
        monkeypatch.setattr(function, "__defaults__", (tmp_path,))
    started = []

    def start(ray, options, address):
        started.append(options["num_cpus"])
        raise InterruptedError

    monkeypatch.setattr(cluster, "_initialise", start)
    monkeypatch.setattr(
        cluster, "_ray_under", lambda _: nullcontext(SimpleNamespace(shutdown=lambda **_: None))
    )
    for module in (cluster, sys.modules[Workers.__module__]):
        monkeypatch.setattr(module, "is_connected", lambda: False)
    with pytest.raises(InterruptedError), cluster.connect():
        pass
    assert started == [workers]
    assert Workers().use_ray(lambda: False) == (workers > 1)
