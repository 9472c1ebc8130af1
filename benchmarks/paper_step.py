"""The time of one single-sample fine-tuning step of the authors' Kodak configuration, on a 768×512 picture.

python benchmarks/paper_step.py
"""

import time
from collections.abc import Callable

import jax
import numpy as np

from rec_dist.codec.paper.encoder.fitting import SCHEDULES, Fitter
from rec_dist.codec.paper.format.config import CONFIGS
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.prior import KL_UNITS_PER_BIT, LatentPrior, PaperModel
from rec_dist.codec.paper.training.shard import initial_priors
from rec_dist.native.compilation import enable_compilation_cache

REFERENCE_GFLOPS = 160


def least_seconds(work: Callable[[], object], repeats: int = 3) -> np.ndarray:
    """Wall and CPU time of the quickest run, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        started = np.array([time.perf_counter(), time.process_time()])
        work()
        times.append([time.perf_counter(), time.process_time()] - started)
    return np.min(times[1:], axis=0)


def main() -> None:
    enable_compilation_cache()
    config = CONFIGS["kodak"]
    network = Network(config, config.whole)
    levels = {  # A step's time does not depend on the values, so the prior is untrained.
        name: LatentPrior(mean, log_std, log_std - 1, np.full(len(mean), KL_UNITS_PER_BIT // 4))
        for name, (mean, log_std) in initial_priors(network).items()
    }
    model = PaperModel(config, jax.jit(network.initial_shared)(0), levels, 1e-8)
    picture = np.random.default_rng(0).uniform(-0.5, 0.5, (1, 512, 768, 3)).astype(np.float32)
    fitter = Fitter(model, network, picture, np.ones_like(picture), SCHEDULES["default"], 16, 0)

    def two_steps() -> None:
        fitter.advance(2, (1.0, 1.0))
        jax.block_until_ready(fitter.state)

    matrix = np.ones((2048, 2048), np.float32)
    steps, products = least_seconds(two_steps, 2) / 2, least_seconds(lambda: matrix @ matrix)
    for clock, step, gflops in zip(("wall", "CPU"), steps, 2 * 2048**3 / 1e9 / products, strict=True):
        scaled = step * gflops / REFERENCE_GFLOPS
        print(f"{clock}: {step:.2f} s a step at {gflops:.0f} GFLOP/s, {scaled:.2f} s at {REFERENCE_GFLOPS}")


if __name__ == "__main__":
    main()
