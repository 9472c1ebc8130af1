"""Fixtures and settings shared by every test folder."""

import os
from collections.abc import Iterator

import pytest
from hypothesis import HealthCheck, settings

from rec_dist.actors.cluster import QUIET_ENVIRONMENT, connect
from rec_dist.native.compilation import enable_compilation_cache

# Set before any test module imports Ray: the tests stay on loopback and never join someone's cluster.
os.environ.update(QUIET_ENVIRONMENT, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
os.environ.pop("RAY_ADDRESS", None)
enable_compilation_cache()

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def ray_cluster() -> Iterator[None]:
    """One private cluster with 8 logical cores and 2 logical GPUs. Every ``connect`` inside reuses it."""
    with connect(cpus=8, gpus=2):
        yield
