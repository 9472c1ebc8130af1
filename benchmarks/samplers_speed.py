"""The samplers' speed on one core, in process CPU time, after compilation. Pin it to a core:

taskset -c 0 python benchmarks/samplers_speed.py
"""

import math
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.sampling import Gaussian, decode_sample, encode_sample, kl_bits, search_blocks

STANDARD = Gaussian(0, 1)


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median, after a run that compiles and fills caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


def block_search(dimensions: int, blocks: int = 256) -> None:
    generator = np.random.default_rng(0)
    quadratic, linear = generator.uniform(0, 1, (2, blocks, dimensions))
    weights, table = (
        generator.standard_normal((rows, 2 * dimensions), np.float32) for rows in (blocks, 2**16)
    )
    on_device, bare = (
        (jnp.asarray(weights), jnp.asarray(table.T)),
        jax.jit(lambda a, b: (a @ b).argmin(axis=1)),
    )
    ours = seconds(lambda: search_blocks(quadratic, linear, 16, 0, 0))
    with_jax = seconds(lambda: bare(*on_device).block_until_ready())
    with_numpy = seconds(lambda: (weights @ table.T).argmin(axis=1))
    print(
        f"16-bit block of {dimensions} dimensions: {1e3 * ours / blocks:.3f} ms; bare product and argmin "
        f"{1e3 * with_jax / blocks:.3f} ms in JAX, {1e3 * with_numpy / blocks:.3f} ms in NumPy; "
        f"{ours / min(with_jax, with_numpy):.2f} times the faster"
    )


def wide_block_search(dimensions: int = 16, blocks: int = 128) -> None:
    quadratic, linear = np.random.default_rng(0).uniform(0, 1, (2, blocks, dimensions))
    ours = seconds(lambda: search_blocks(quadratic, linear, 20, 0, 0), 1)
    print(f"20-bit block of {dimensions} dimensions: {1e3 * ours / blocks:.1f} ms")


def plain_astar(mean: float, std: float, seed: int, batch: int = 2**14) -> int:
    """Exact A* as one would first write it in NumPy, with no way to decode. Returns the candidates scored."""
    generator = np.random.default_rng(seed)
    log_bound = mean**2 / (2 * (1 - std**2)) - math.log(std)
    best, elapsed, scored = math.inf, 0.0, 0
    while scored == 0 or math.log(elapsed) < best + log_bound:
        times, x = (
            elapsed + np.cumsum(generator.standard_exponential(batch)),
            generator.standard_normal(batch),
        )
        log_ratios = (x * x - ((x - mean) / std) ** 2) / 2 - math.log(std)
        best, elapsed, scored = min(best, (np.log(times) - log_ratios).min()), times[-1], scored + batch
    return scored


def exact_astar(mean: float = 0.3, std: float = 2**-26) -> None:
    searches = {
        "rec-dist": lambda seed: encode_sample(Gaussian(mean, std), STANDARD, "astar", seed).steps,
        "plain NumPy": lambda seed: plain_astar(mean, std, seed),
    }
    encode_sample(Gaussian(mean, 2**-24), STANDARD, "astar")
    for name, search in searches.items():
        start = time.process_time()
        scored = sum(search(seed) for seed in range(3))
        print(f"exact A*, {name}: {scored / (time.process_time() - start) / 1e6:.0f} million a second")


def batched_gprs(count: int = 100_000) -> None:
    target = Gaussian(np.random.default_rng(0).standard_normal(count), 2**-8)
    encode = partial(encode_sample, target, STANDARD, "bnb-gprs", information_bits=8)
    code = encode()
    decoding = seconds(lambda: decode_sample(code.data, STANDARD, "bnb-gprs", information_bits=8), 1)
    print(
        f"bnb-gprs, {kl_bits(target, STANDARD) / count:.1f} bits each in {8 * len(code.data) / count:.1f}: "
        f"{count / seconds(encode, 1):,.0f} Gaussians a second encoded, {count / decoding:,.0f} decoded"
    )


if __name__ == "__main__":
    block_search(16)
    block_search(64)
    wide_block_search()
    exact_astar()
    batched_gprs()
