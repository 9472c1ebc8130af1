"""In place of ``conftest.py``, which starts from Ray's settings. Emulation is slow."""

from hypothesis import HealthCheck, settings

settings.register_profile(
    "emulated",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("emulated")
