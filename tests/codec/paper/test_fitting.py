import jax.numpy as jnp
import numpy as np

from rec_dist.codec.common import hierarchy
from rec_dist.codec.common.fitting import Latent, fit, hold, start_fit


def test_fit_finds_the_closed_form_posterior_holds_coded_values_and_compiles_once():
    traces = []

    def distortion(samples, target):
        traces.append(None)
        return jnp.sum((3 * samples["z"] - target) ** 2) / 2

    target = np.linspace(-6, 6, 8, dtype=np.float32)
    state = start_fit({"z": Latent(np.zeros(8), 0.0, 0.05, 0.05)})
    state = fit(distortion, state, target, 20, (1.0, 1.0), samples=8)
    state = hold(state, "z", 7.0, np.arange(8) == 0)
    fitted = fit(distortion, state, target, 1500, (1.0, 0.0), samples=8).latents["z"]
    assert len(traces) == 1
    assert fitted.mean[0] == 7 and fitted.kl_nats()[0] == 0
    np.testing.assert_allclose(fitted.mean[1:], 0.3 * target[1:], atol=0.03)
    np.testing.assert_allclose(np.exp(fitted.log_std[1:]), 0.1**0.5, rtol=0.1)


def test_the_prior_from_merged_statistics_has_the_least_kl():
    mean, log_std = np.random.default_rng(0).normal(size=(2, 10, 3))
    halves = [hierarchy.posterior_statistics(mean[part], log_std[part]) for part in (slice(3), slice(3, 10))]
    statistics = hierarchy.merge_statistics(halves)
    centre, log_spread = hierarchy.update_prior(statistics)
    least = hierarchy.gaussian_kl_nats(mean, log_std, centre, log_spread).mean(0)
    for shift, stretch in [(0.01, 0), (-0.01, 0), (0, 0.01), (0, -0.01)]:
        other = hierarchy.gaussian_kl_nats(mean, log_std, centre + shift, log_spread + stretch).mean(0)
        assert np.all(other > least)
        np.testing.assert_allclose(
            hierarchy.mean_kl_nats(statistics, centre + shift, log_spread + stretch), other
        )


def test_patches_add_the_latents_of_their_group_and_tile():
    groups = hierarchy.group_patches((3, 3), (2, 2))
    assert groups.tolist() == [0, 0, 1, 0, 0, 1, 2, 2, 3]
    total = hierarchy.combine(np.array([100]), 10 * np.arange(4)[:, None], np.arange(9)[:, None], groups)
    assert total.ravel().tolist() == [100, 101, 112, 103, 104, 115, 126, 127, 138]
