import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import ConvexHull

from optimization.formulation.extensive_form import stack
from optimization.formulation.window import Risk
from optimization.robust import polytopes
from optimization.robust.ccg import Recourse, minimise_worst
from optimization.solvers.conic import Budget, ConicForm, NoSolutionError, SolverSettings, TimeLimitError, solve_linear
from optimization.solvers.mixed_integer import Choices, solve_mixed

ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def fitted(samples):
    budget = polytopes.budgeted(samples, polytopes.least_budget(samples))
    return polytopes.box(samples), budget, polytopes.hull(samples).vertices, polytopes.corner_cut(samples)


@pytest.mark.parametrize("axes", [1, 2, 3, 4])
def test_every_sample_lies_in_every_set(axes):
    random = np.random.default_rng(axes)
    samples = random.standard_t(4, (80, axes)) @ random.normal(size=(axes, axes))
    for vertices in fitted(samples):
        assert all(polytopes.holds(vertices, sample) for sample in samples)
        assert not polytopes.holds(vertices, 10 * np.abs(samples).max(axis=0))
    assert 1 - 1e-4 <= polytopes.hull(samples).stretch <= np.sqrt(axes) + 1e-4
    assert all(polytopes.holds(polytopes.box(samples), vertex) for vertex in polytopes.corner_cut(samples))


def test_series_that_are_copies_give_flat_sets():
    samples = np.random.default_rng(0).normal(size=(30, 1)) * [1, 2]
    assert all(polytopes.holds(vertices, sample) for vertices in fitted(samples) for sample in samples)
    assert len(polytopes.hull(samples).vertices) == 2


def test_a_circle_gives_itself_and_an_octagon():
    hull = polytopes.hull(CIRCLE)
    assert hull.centre == pytest.approx([0, 0], abs=1e-6)
    assert np.linalg.norm(hull.semi_axes, axis=1) == pytest.approx([1, 1])
    assert hull.stretch == pytest.approx(np.sqrt(2), abs=1e-4)
    octagon = polytopes.corner_cut(CIRCLE)
    assert 1 - np.abs(octagon).min(axis=1) == pytest.approx([0.5858] * 8, abs=5e-3)
    assert ConvexHull(octagon).volume == pytest.approx(3.3137, abs=1e-4)


def test_the_ellipsoid_of_a_stretched_circle_among_inner_points():
    inner = np.random.default_rng(0).uniform(-0.3, 0.6, (200, 2))
    hull = polytopes.hull(np.vstack([CIRCLE[::7], inner]) * [3, 1] + [5, 0])
    assert np.abs(hull.semi_axes) == pytest.approx(np.array([[0, 1], [3, 0]]), abs=1e-2)
    assert hull.centre == pytest.approx([5, 0], abs=1e-2)


def test_the_hull_is_cut_at_the_physical_range():
    diamond = polytopes.Hull(np.zeros(2), np.eye(2), 2.0)
    assert ConvexHull(diamond.within(np.array([-1, -np.inf]), np.full(2, np.inf))).volume == pytest.approx(8 - 1)


def test_a_sample_on_a_corner_keeps_it():
    vertices = polytopes.corner_cut(np.array([[0, 0], [1, 1], [0.5, 0.4], [0.4, 0.5]]))
    assert polytopes.holds(vertices, np.ones(2))
    assert not polytopes.holds(vertices, np.array([0.9, 0.1]))


@pytest.mark.parametrize(("budget", "count", "area"), [(1, 4, 2), (1.5, 8, 3.5), (2, 4, 4), (7, 4, 4)])
def test_budgets(budget, count, area):
    vertices = polytopes.budgeted(CIRCLE, budget)
    assert len(vertices) == count == polytopes.budget_vertex_count(2, budget)
    assert ConvexHull(vertices).volume == pytest.approx(area)


def transport(demand):
    """Zeng and Zhao's example for one demand. The variables are 3 sites opened, their sizes and 9 shipments."""
    eye, none = np.eye(3), np.zeros((3, 3))
    rows = [
        [-800 * eye, eye, np.zeros((3, 9))],
        [none, -eye, np.kron(eye, np.ones(3))],
        [none, none, -np.kron(np.ones(3), eye)],
        [-np.eye(15)],
        [np.eye(15)[:3]],
    ]
    bound = np.concatenate([np.zeros(6), -demand, np.zeros(15), np.ones(3)])
    cost = np.array([400, 414, 326, 18, 25, 20, 22, 33, 24, 33, 23, 30, 20, 25, 27.0])
    form = ConicForm(cost, sparse.csc_array(np.vstack([np.hstack(row) for row in rows])), bound, 0, len(bound), ())
    return form, Choices(np.arange(3), np.zeros((2, 0), dtype=int), np.zeros((3, 0)), np.zeros(0, dtype=int))


def test_zeng_and_zhaos_example():
    normals = np.vstack([np.eye(3), -np.eye(3), [1, 1, 0], [1, 1, 1]])
    vertices = polytopes.vertices_of(normals, np.array([1, 1, 1, 0, 0, 0, 1.2, 1.8]), np.full(3, 0.2))
    demands = np.array([206, 274, 220]) + 40 * vertices[np.argsort(vertices.sum(axis=1))]
    budget, verdicts = Budget(SolverSettings()), []

    def master(chosen):
        count, shared = len(chosen), np.arange(15) < 6
        risk = Risk(1, 1 - 0.5 / count)
        form, choices, places, *_ = stack([transport(demands[index]) for index in chosen], shared, np.ones(count), risk)
        answer = solve_mixed(form, choices, budget, 0)
        return answer.x[places[0, :6]], answer.bound / count / (1 + risk.mean_weight)

    def recourse(sites, scenario):
        try:
            verdicts.append(
                Recourse(0, solve_linear(transport(demands[scenario])[0].fixed(np.arange(6), sites), budget).objective)
            )
        except NoSolutionError:
            verdicts.append(Recourse(demands[scenario].sum(), 0))
        return verdicts[-1]

    search = minimise_worst(len(demands), [0], master, recourse, 0)
    assert (len(demands), search.recourse) == (12, (0, pytest.approx(33680)))
    assert search.decision[:3] == pytest.approx([1, 0, 1])
    assert any(verdict.violation for verdict in verdicts)
    assert 33670 < search.lower_bounds[-1] <= 33680
    assert search.lower_bounds[-1] == pytest.approx(master(range(12))[1], rel=1e-4)


@pytest.mark.parametrize(("calls", "worst", "cost"), [(1, None, np.inf), (4, 2, 10), (99, 0, 5)])
def test_a_time_limit_keeps_the_best_decision_that_was_tried_in_full(calls, worst, cost):
    places, left = [0, 4, 10], iter(range(calls))

    def master(chosen):
        low, high = min(places[index] for index in chosen), max(places[index] for index in chosen)
        return (low + high) / 2, (high - low) / 2

    def distance(decision, scenario):
        if next(left, None) is None:
            raise TimeLimitError
        return Recourse(0, abs(decision - places[scenario]))

    search = minimise_worst(3, [0], master, distance, 0)
    assert (search.worst, search.recourse.cost, search.timed_out) == (worst, cost, calls < 99)
    assert search.lower_bounds[-1] <= 5
