"""Exact A* on a pool of actors: the speed-up, the cost of a late bound, and a simulation of many threads.

python benchmarks/samplers_parallel.py [--bits 28] [--searches 4]

It needs two idle cores. The same two-thread searches run on one actor and on two, each pinned to a core.
"""

import argparse
import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from rec_dist.actors import SamplerPool
from rec_dist.actors.cluster import connect
from rec_dist.sampling import Gaussian
from rec_dist.sampling.codes import encode
from rec_dist.sampling.options import Options
from rec_dist.sampling.poisson.process import full_batch
from rec_dist.sampling.poisson.search import Scan, Search

STANDARD = Gaussian(0, 1)


@dataclass(frozen=True)
class Run:
    seconds: float
    scored: int
    steps: int
    codes: list[bytes]


def warm_up(pool: SamplerPool) -> None:
    """Pin each actor before JAX starts its threads, then let it compile."""
    import ray

    cores = sorted(os.sched_getaffinity(0))
    for slot, actor in enumerate(pool._samplers):
        ray.get(
            actor.__ray_call__.remote(
                lambda _, core: os.sched_setaffinity(0, {core}), cores[slot % len(cores)]
            )
        )
    pool.encode_sample(Gaussian(0, 2**-40), STANDARD, max_steps=2**24)


def run(pool: SamplerPool, target: Gaussian, searches: int) -> Run:
    start, scored, codes = time.perf_counter(), 0, []
    for seed in range(searches):
        codes.append(pool.encode_sample(target, STANDARD, "astar", seed))
        scored += pool.scored
    return Run(
        time.perf_counter() - start, scored, sum(code.steps for code in codes), [code.data for code in codes]
    )


def run_unshared(pool: SamplerPool, target: Gaussian, searches: int) -> Run:
    """Each thread has a bound actor of its own, so it hears of nothing."""
    import ray

    bounds, scans = [pool._start_bound() for _ in pool._samplers], []
    ray.get([bound.offer.remote(0, 0.0) for bound in bounds])

    def scanner(search: Search) -> list[Scan]:
        pairs = enumerate(zip(pool._samplers, bounds, strict=True))
        scans.extend(
            ray.get(
                [one.scan.remote([thread], search, bound, search.seed + 1) for thread, (one, bound) in pairs]
            )
        )
        return scans[-2:]

    start = time.perf_counter()
    codes = [
        encode([target], STANDARD, Options("astar", seed, 2), many=False, scanner=scanner)
        for seed in range(searches)
    ]
    scored, steps = sum(scan.scored for scan in scans), sum(code.steps for code in codes)
    return Run(time.perf_counter() - start, scored, steps, [code.data for code in codes])


def message_times(pool: SamplerPool) -> tuple[float, float]:
    """The median round trip to the bound actor during a search, and its time for each call of a burst."""
    import ray

    trips = []
    with ThreadPoolExecutor(1) as background:
        search = background.submit(pool.encode_sample, Gaussian(0, 2**-40), STANDARD, max_steps=2**28)
        while not search.done():
            start = time.perf_counter()
            ray.get(pool._bound.offer.remote(0, 0.0))
            trips.append(time.perf_counter() - start)
            time.sleep(0.02)
    start = time.perf_counter()
    ray.get([pool._bound.offer.remote(0, 0.0) for _ in range(1000)])
    return float(np.median(trips)), (time.perf_counter() - start) / 1000


def simulate(threads: int, bits: float, speed: float, latency: float, service: float, runs: int = 400) -> str:
    """Threads of equal speed, which are started, and told of a bound, one ``service`` time after another.

    The keys ``time / r`` are a Poisson process, and for a narrow Gaussian ``r / M`` is ``exp(-z² / 2)`` at
    each. A thread stops after the batch in which it has both heard of a key and passed that key's horizon.
    """
    generator, batch = np.random.default_rng(0), full_batch(1) / speed
    share = 2**bits / threads / speed  # Seconds for a thread to pass one unit of key.
    starts = service * np.arange(threads)
    totals = np.zeros(5)
    for _ in range(runs):
        keys = np.cumsum(generator.exponential(size=(32, 1)), axis=0)
        finders = generator.integers(threads, size=32)
        reached = (
            np.ceil(keys * np.exp(-(generator.standard_normal((32, 1)) ** 2) / 2) * share / batch) * batch
        )
        found = starts[finders, None] + reached
        heard = found + latency + service * generator.permutation(threads)
        heard[np.arange(32), finders] = found[:, 0]
        work = np.ceil(np.maximum(heard - starts, keys * share).min(axis=0) / batch) * batch
        alone = np.ceil(generator.exponential(threads, threads) * share / batch) * batch
        serial = keys[0, 0] * share * threads
        totals += (
            serial,
            (starts + work).max() + latency,
            work.sum(),
            (starts + alone).max() + latency,
            alone.sum(),
        )
    serial, wall, work, wall_alone, work_alone = totals
    shared = f"{serial / wall:.1f}× | {work / serial:.2f}"
    return f"| {bits:g} | {threads} | {shared} | {serial / wall_alone:.2f}× | {work_alone / serial:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bits", type=float, default=28, help="D∞ of the target")
    parser.add_argument("--searches", type=int, default=4)
    arguments = parser.parse_args()
    target = Gaussian(0.3, 2**-arguments.bits * math.exp(0.3**2 / 2))
    with connect():
        with SamplerPool(threads=2, actors=1, gpus_per_worker=0) as pool:
            warm_up(pool)
            one = run(pool, target, arguments.searches)
        time.sleep(1)  # For Ray to free that actor's core.
        with SamplerPool(threads=2, gpus_per_worker=0) as pool:
            warm_up(pool)
            two, unshared = (how(pool, target, arguments.searches) for how in (run, run_unshared))
            latency, service = message_times(pool)
    if not one.codes == two.codes == unshared.codes:
        raise SystemExit("the codes differ")
    print("| Actors | Seconds | Speed-up | Candidates above an instant bound |")
    for name, result in (("One", one), ("Two", two), ("Two, bound not shared", unshared)):
        extra = result.scored / result.steps - 1
        print(f"| {name} | {result.seconds:.1f} | {one.seconds / result.seconds:.2f}× | {extra:.1%} |")
    speed = one.scored / one.seconds
    print(
        f"{speed / 1e6:.0f} million candidates a second; round trip {1e3 * latency:.1f} ms; "
        f"{1e3 * service:.2f} ms a call"
    )
    print("| D∞ | Threads | Speed-up | Work | Speed-up, not shared | Work, not shared |")
    for bits in (arguments.bits, arguments.bits + 8):
        for threads in (4, 16, 64, 256, 1024):
            print(simulate(threads, bits, speed, latency, service))


if __name__ == "__main__":
    main()
