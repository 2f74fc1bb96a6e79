import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import huber

from forecasting.delay.correction import Correction, Examples, choose, huber_ridge, validate


def examples(days=28, carried=(1, 0.5, 0.25), noise=0.05, seed=0):
    """Return forecasts whose error is the compensator's predictor plus twice the first of two neighbours'."""
    random = np.random.default_rng(seed)
    predictors = random.normal(size=(40 * days, 3))
    errors = (predictors @ [1, 2, 0])[:, None] * carried + random.normal(0, noise, (40 * days, len(carried)))
    return Examples(np.arange(days).repeat(40), predictors, errors, np.full(errors.shape, 10.0))


def test_the_regression_minimises_its_loss():
    random = np.random.default_rng(0)
    predictors = random.normal(size=(200, 2)) * [1, 300]
    outcomes = predictors @ [2, -0.01] + random.standard_t(2, 200)
    sizes, size = np.sqrt((predictors**2).mean(axis=0)), np.abs(outcomes).mean()

    def loss(scaled):
        return huber(0.5, outcomes / size - predictors / sizes @ scaled).sum() / 0.5 + 10 * scaled @ scaled

    best = minimize(loss, np.zeros(2)).x * size / sizes
    with_gap = np.vstack([predictors, [9, 9]]), np.append(outcomes, np.nan)
    assert huber_ridge(*with_gap) == pytest.approx(best, rel=1e-4)


def test_it_finds_the_neighbour_that_matters_and_how_the_error_fades():
    correction = Correction.fit(examples())
    assert correction.weights == pytest.approx([1, 2, 0], abs=0.03)
    assert correction.fading == pytest.approx([0.5, 0.25], abs=0.01)
    assert correction.shares == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize(
    ("predictors", "widths", "shifts"),
    [
        ([1, 1, 0], [4, 4, 4], [1.5, 0.75]),
        ([1, 1, 0], [4, 2, 0], [0.75, 0]),  # the sun sets
        ([1, 1, 0], [0, 4, 4], [0, 0]),
        ([1, 1, 0], [1, 1, 9], [1, 1]),  # at most two widths, which at most double
        ([1, 65535, 0], [9, 9, 9], [3.5, 1.75]),
        ([1, 1, np.nan], [4, 4], [1.5]),
        ([1, np.nan, 1], [4, 4, 4], [0, 0]),
        ([np.nan, 1, 1], [4, 4, 4], [0, 0]),
    ],
)
def test_shifts_worked_by_hand(predictors, widths, shifts):
    correction = Correction(np.array([1, 2, 0.1]), np.full(3, 3), np.array([0.9, 0.1]), np.array([0.5, 0.25]))
    assert correction.shifts(np.array([predictors], float), np.array([widths], float))[0] == pytest.approx(shifts)


def test_it_wins_only_where_it_helps_on_later_days():
    helpful = examples()
    assert validate(helpful).wins
    assert validate(helpful).days == 21
    assert validate(examples(days=13)) is None
    assert not any(validate(examples(carried=(0, 0, 0), noise=1, seed=seed)).wins for seed in range(10))
    assert not validate(helpful._replace(errors=0 * helpful.errors)).wins
    # Each week could be fitted perfectly, but none tells of the next.
    signs = (-1) ** (helpful.days // 7)
    assert not validate(helpful._replace(errors=helpful.errors * signs[:, None])).wins


def test_neighbours_are_kept_only_if_they_add_to_the_gain():
    helpful = examples()
    assert choose(helpful)[0].predictors.shape[1] == 3
    chosen, validation = choose(helpful._replace(predictors=helpful.predictors[:, [0, 2]]))
    assert chosen.predictors.shape[1] == 1
    assert validation.wins
