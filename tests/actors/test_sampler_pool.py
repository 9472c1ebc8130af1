"""A pool of real Ray actors gives the in-process result, whatever happens to them."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import ray

from rec_dist.actors import SamplerPool
from rec_dist.actors.bound import BoundLink
from rec_dist.errors import InputError
from rec_dist.sampling import Gaussian, decode_sample, encode_sample, encode_samples, search_blocks
from rec_dist.sampling.blocks.astar import prepare_search
from rec_dist.sampling.blocks.scoring import search_threads

STANDARD = Gaussian(0, 1)
TARGET = Gaussian(0.3, 2**-19)


@pytest.fixture(scope="module")
def pool(ray_cluster):
    with SamplerPool(rates=[1, 1, 2], actors=2, gpus_per_worker=0) as pool:
        yield pool


def inside(actor, function):
    return ray.get(actor.__ray_call__.remote(lambda _: function()))


def same(first, second):
    return (first.data, first.steps) == (second.data, second.steps) and np.array_equal(
        first.sample, second.sample
    )


@pytest.mark.parametrize(
    ("target", "method", "options"),
    [
        (TARGET, "astar", {}),
        (TARGET, "gprs", {}),
        (Gaussian(0.3, 2**-23), "astar", {}),  # Long enough to run on the actors' devices.
        (Gaussian([1, 0], 0.1), "gprs", {}),
        (Gaussian(1, 2), "astar", {"max_steps": 5000}),
        (Gaussian(1, 0.25), "rejection", {}),
        (TARGET, "bnb-gprs", {}),
    ],
)
def test_the_pool_gives_the_in_process_code(pool, target, method, options):
    code = pool.encode_sample(target, STANDARD, method, seed=7, **options)
    assert same(code, encode_sample(target, STANDARD, method, seed=7, rates=[1, 1, 2], **options))
    assert np.array_equal(decode_sample(code.data, STANDARD, method, seed=7, rates=[1, 1, 2]), code.sample)
    assert pool.scored >= code.steps - 2 or method == "bnb-gprs"


def test_many_samples_and_other_thread_counts(pool):
    targets = [Gaussian(mean, 0.01) for mean in np.linspace(-1, 1, 10)]
    for threads in (1, 5):
        assert same(
            pool.encode_samples(targets, STANDARD, threads=threads),
            encode_samples(targets, STANDARD, threads=threads),
        )


def test_the_pool_gives_the_in_process_blocks(pool):
    quadratic, linear = np.random.default_rng(0).uniform(0, 3, (2, 8, 8))
    for bits, threads in ((20, None), (10, 1), (10, 7)):
        expected = search_blocks(quadratic, linear, bits, 1, 2, threads or 3)
        assert np.array_equal(pool.search_blocks(quadratic, linear, bits, 1, 2, threads), expected)


def test_block_threads_share_their_best_scores(pool):
    mean = np.random.default_rng(0).normal(0, 0.5, (1000, 2))
    blocks = np.full(mean.shape, 400.0**2 - 1), mean * 400**2, 20, 1, 2
    assert np.array_equal(pool.search_blocks(*blocks, 2), search_blocks(*blocks, 2))
    search = prepare_search(*blocks, 2)
    assert pool.scored < 0.95 * sum(search_threads(search, [thread]).scored for thread in (0, 1))


def test_a_link_shares_each_blocks_key(pool):
    pool._searches += 1
    first, second = (BoundLink(pool._bound, pool._searches) for _ in range(2))
    keys, deadline = np.array([[1.0, 5.0], [4.0, 2.0]]), time.monotonic() + 60
    while not np.array_equal([first(keys[0]), second(keys[1])], [[1, 2], [1, 2]]):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_link_never_waits_and_hears_of_anothers_bound(pool):
    pool._searches += 1
    first, second = (BoundLink(pool._bound, pool._searches) for _ in range(2))
    assert first(5.0) == 5.0 and second(3.0) == 3.0
    deadline = time.monotonic() + 60
    while first(5.0) != 3.0:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert ray.get(pool._bound.offer.remote(pool._searches - 1, 0.0)) == -np.inf  # A search that is over.
    assert ray.get(pool._bound.offer.remote(pool._searches, 4.0)) == 3.0


def test_the_bound_stops_a_thread_that_has_found_nothing(pool):
    # Alone, the second thread would expect 2^32 steps before it found anything.
    class Rigged:
        def logpdf(self, x):
            return STANDARD.logpdf(x) + np.where(x == first_candidate, 32 * np.log(2), -np.inf)

    first_candidate = encode_sample(STANDARD, STANDARD).sample
    code = pool.encode_sample(Rigged(), STANDARD, bound_bits=32, threads=2)
    assert code.sample == first_candidate and pool.scored < 2**27


def meddled(pool, act):
    """The pool's code for `TARGET`, when ``act`` runs in its first sampler during each batch."""
    victim = inside(pool._samplers[0], os.getpid)

    class Meddling:
        batches = 0

        def logpdf(self, x):
            if os.getpid() == victim:
                self.batches += 1
                act(self.batches)
            return TARGET.logpdf(x)

    return pool.encode_sample(Meddling(), STANDARD, seed=3, bound_bits=20)


@pytest.fixture(scope="module")
def undisturbed():
    return encode_sample(TARGET, STANDARD, seed=3, rates=[1, 1, 2], bound_bits=20)


def test_a_slow_actor_changes_nothing(pool, undisturbed):
    assert same(meddled(pool, lambda batch: time.sleep(0.1)), undisturbed)


def test_a_sampler_killed_in_mid_search_changes_nothing(pool, undisturbed):
    before = inside(pool._samplers[0], os.getpid)
    assert same(meddled(pool, lambda batch: batch == 8 and os._exit(1)), undisturbed)
    assert inside(pool._samplers[0], os.getpid) != before


@pytest.mark.parametrize("for_good", [False, True])
def test_the_bound_actor_killed_in_mid_search_changes_nothing(pool, undisturbed, for_good, tmp_path):
    bound, reached, killed = pool._bound, tmp_path / "reached", tmp_path / "killed"
    before = inside(bound, os.getpid)

    def pause(batch):
        reached.touch()
        while batch == 4 and not killed.exists():
            time.sleep(0.01)

    with ThreadPoolExecutor(1) as background:
        code = background.submit(meddled, pool, pause)
        while not reached.exists() and not code.done():
            time.sleep(0.01)
        ray.kill(bound, no_restart=for_good)
        killed.touch()
        assert same(code.result(), undisturbed)
    deadline = time.monotonic() + 120
    while True:  # Later searches share a bound again.
        assert same(meddled(pool, lambda batch: None), undisturbed) and time.monotonic() < deadline
        try:
            if inside(pool._bound, os.getpid) != before:
                break
        except ray.exceptions.RayActorError:
            time.sleep(0.2)


def test_an_error_in_an_actor_is_raised_as_itself_and_the_pool_goes_on(pool, undisturbed):
    with pytest.raises(InputError, match=r"^the density ratio exceeds"):
        pool.encode_sample(Gaussian(1, 0.25), STANDARD, bound_bits=1)
    assert same(pool.encode_sample(TARGET, STANDARD, seed=3, bound_bits=20), undisturbed)


def test_actors_take_the_gpus_that_there_are_and_a_closed_pool_refuses(ray_cluster):
    with SamplerPool(threads=5, gpus_per_worker=2) as pool:
        assert [len(inside(actor, ray.get_gpu_ids)) for actor in pool._samplers] == [2]
    assert ray.is_initialized()
    with pytest.raises(InputError, match="with"):
        pool.encode_sample(TARGET, STANDARD)
