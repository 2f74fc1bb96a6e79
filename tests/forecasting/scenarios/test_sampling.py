import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

from forecasting.probabilistic.copula import Copula, PastErrors
from forecasting.scenarios.sampling import (
    PATH_LEVELS,
    error_quantiles,
    false_detail,
    from_distribution,
    from_quantiles,
    independent_series,
    persistent,
    reordered,
    stratified,
)
from gridcore.profiles.distributions import Distribution

HOUR = pd.Timedelta("1h")


def history(names, errors, step=HOUR, first_day=0):
    issued = (first_day + np.arange(len(errors))) * 24 * HOUR.value
    return PastErrors(tuple(names), issued, step, errors, np.ones_like(errors))


def autoregressive(noise, keep):
    return lfilter([1], [1, -keep], noise, axis=-1)


@pytest.mark.parametrize("count", [1, 50, 300])
def test_each_stratum_holds_exactly_one_path_and_ranks_are_kept(count):
    random = np.random.default_rng(0)
    scores = random.standard_normal((count, 2, 30))
    levels = ndtr(stratified(scores, random))
    assert (np.sort((count * levels).astype(int), axis=0) == np.arange(count)[:, None, None]).all()
    assert (levels.argsort(axis=0) == scores.argsort(axis=0)).all()
    assert stats.kstest((count * levels).ravel() % 1, "uniform").pvalue > 0.01


def test_a_few_stratified_paths_are_about_as_smooth_as_they_were():
    random = np.random.default_rng(0)
    scores = autoregressive(random.standard_normal((5, 20, 1500)), 0.995)[..., 1000:] * (1 - 0.995**2) ** 0.5
    assert np.diff(stratified(scores, random)).std() < 1.5 * np.diff(scores).std()


def test_reordering_takes_the_values_of_one_set_and_the_ranks_of_another():
    values, like = np.array([[1, 30], [3, 10], [2, 20]]), np.array([[0.5, 0.7], [0.1, 0.8], [0.9, 0.6]])
    assert reordered(values, like).tolist() == [[2, 20], [1, 30], [3, 10]]


@pytest.mark.parametrize("false_share", [0, 0.5, 1])
def test_only_detail_that_does_not_come_true_is_false(false_share):
    random = np.random.default_rng(0)
    shape, detail = 10 + 5 * (np.arange(96) % 2), random.standard_normal((41, 96))
    errors = random.normal(0, 0.3, (40, 96)) - false_share * detail[:-1]
    forecasts = shape + detail
    forecasts[3, :50] = errors[3, :50] = np.nan
    found = false_detail(forecasts, errors, 0.25)[-1]
    assert (found - false_share * detail[-1]).std() < 0.05 + 0.3 * false_share
    assert not false_detail(np.full((4, 96), np.nan), np.full((3, 96), np.nan), 0.25).any()


def test_paths_have_the_quantiles_and_tails_of_a_skewed_distribution():
    random, truth = np.random.default_rng(0), stats.gamma(3)
    paths = from_quantiles(stratified(random.standard_normal((5000, 1)), random), truth.ppf(PATH_LEVELS)[None])
    levels = [0.01, 0.1, 0.25, 0.5, 0.9, 0.99]
    assert np.quantile(paths, levels) == pytest.approx(truth.ppf(levels), rel=0.04)


def test_error_quantiles_skip_gaps():
    errors = np.array([[1, np.nan], [3, np.nan], [np.nan, np.nan], [2, np.nan]])
    quantiles = error_quantiles(errors)
    assert quantiles[0, [0, PATH_LEVELS.index(0.5), PATH_LEVELS.index(0.6), -1]] == pytest.approx([1, 2, 2.4, 3])
    assert not quantiles[1].any()


@pytest.mark.parametrize("keep", [0.0, 0.7, 0.95])
def test_the_copula_recovers_persistence_and_correlation(keep):
    random = np.random.default_rng(1)
    noise = random.standard_normal((200, 3, 24))
    noise[:, 1] = -0.8 * noise[:, 0] + 0.6 * noise[:, 1]
    errors = autoregressive(noise, keep)
    errors /= errors.std(axis=0)
    paths = Copula.fit([history("abc", errors)], "abc").normal_paths(np.arange(1.0, 25), 4000, random)
    assert paths.std(axis=0) == pytest.approx(1, abs=0.06)
    for lag in (1, 6):
        found, real = ((values[..., lag:] * values[..., :-lag]).mean() for values in (paths, errors))
        assert found == pytest.approx(real, abs=0.07)
    assert [(paths[:, 0] * paths[:, other]).mean() for other in (1, 2)] == pytest.approx([-0.8, 0], abs=0.1)


def test_separate_checkpoints_are_joined_by_time_whatever_their_steps():
    random = np.random.default_rng(2)
    errors = autoregressive(random.standard_normal((60, 1, 24)), 0.9)
    finer = history("b", errors[20:].repeat(4, axis=2), HOUR / 4, first_day=20)
    elsewhen = history("c", errors, first_day=400)
    copula = Copula.fit([history("a", errors), finer, elsewhen], "abc")
    paths = copula.normal_paths(np.arange(1.0, 25), 2000, random)
    assert (paths[:, 0] * paths[:, 1]).mean() > 0.85
    assert abs((paths[:, 0] * paths[:, 2]).mean()) < 0.06


def test_a_series_without_errors_still_gets_coherent_paths():
    copula = Copula.fit([history("a", np.full((5, 1, 24), np.nan))], "a")
    paths = copula.normal_paths(np.arange(1.0, 25), 1000, np.random.default_rng(0))[:, 0]
    assert np.corrcoef(paths[:, 10], paths[:, 11])[0, 1] > 0.5


class TestDistributions:
    scores = ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None]

    def test_normal_and_beta_are_scipys(self):
        levels = [0.05, 0.5, 0.95]
        normal = from_distribution(self.scores, np.array([10.0]), Distribution(name="normal", spread=0.2))
        assert np.quantile(normal, levels) == pytest.approx(stats.norm(10, 2).ppf(levels), rel=1e-3)
        # Beta(2, 6) has the mean 1/4 and the variance 1/48.
        beta = Distribution(name="beta", capacity=40, spread=4 / 48**0.5)
        paths = from_distribution(self.scores, np.array([10.0, 0]), beta)
        assert np.quantile(paths[:, 0], levels) == pytest.approx(40 * stats.beta(2, 6).ppf(levels), rel=3e-3)
        assert not paths[:, 1].any()

    def test_weibull_speeds_pass_through_the_power_curve(self):
        speed = stats.weibull_min(2, scale=8)
        mean = 5 * speed.expect(lambda v: np.clip((v - 3) / 9, 0, 1), ub=25)
        paths = from_distribution(self.scores, np.array([mean]), Distribution(name="weibull", capacity=5))
        found = paths.mean(), (paths == 0).mean(), (paths == 5).mean()
        assert found == pytest.approx((mean, speed.cdf(3) + speed.sf(25), speed.cdf(25) - speed.cdf(12)), abs=0.01)

    def test_weibull_keeps_any_mean(self):
        means = np.array([0, 0.05, 2, 4.5, 5])
        paths = from_distribution(self.scores, means, Distribution(name="weibull", capacity=5))
        assert paths.mean(axis=0) == pytest.approx(means, abs=0.01)

    def test_chance_correlation_is_taken_out_and_persistence_put_in(self):
        noise = independent_series(2, 60, 12, np.random.default_rng(0))
        assert np.corrcoef(np.hstack(noise).T) == pytest.approx(np.eye(24), abs=1e-9)
        scores = persistent(noise[0], Distribution(name="normal", persistence="3h"), 0.5)
        assert np.corrcoef(scores.T)[2, 8] == pytest.approx(np.exp(-1))
