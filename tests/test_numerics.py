"""The search and its parts, on small bilevel problems whose answers come from linear algebra or SciPy."""

import io
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from scipy.stats import t as student_t

from stackelberg_mfg.numerics import sample_size
from stackelberg_mfg.numerics.correction import SampleCorrection
from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.fixed_point import InnerFixedPoint
from stackelberg_mfg.numerics.lbfgs import LBFGS
from stackelberg_mfg.numerics.metric import Metric
from stackelberg_mfg.numerics.refinement import Refinement
from stackelberg_mfg.numerics.ridge import Ridge
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.numerics.stopping import StoppingRule
from stackelberg_mfg.numerics.trust_region import Iterate, Trial, TrustRegion
from stackelberg_mfg.solvers import state

LEADERS, FOLLOWERS = 3, 4


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def euclidean(size):
    return Metric([torch.eye(size, dtype=torch.float64)[None]], [size])


def box(size, bound=math.inf):
    return Layout(size, vector(*[-bound] * size), vector(*[bound] * size))


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@dataclass
class Bilevel:
    """The leader pays |y − aim|²/2 + |x|²/2, and the follower's y solves A·y = B·x + c.

    A has eigenvalues above 2, so that plain best responses diverge. A sample adds `noise` to c.
    """

    seed: int = 0
    noise: float = 0.0

    def __post_init__(self):
        self.A = torch.diag(torch.linspace(0.7, 2.6, FOLLOWERS)) + 0.15 * normal(
            self.seed, FOLLOWERS, FOLLOWERS
        )
        self.B = normal(self.seed + 100, FOLLOWERS, LEADERS)
        self.c, self.aim = normal(self.seed + 200, 2, FOLLOWERS) + vector(1, -2)[:, None]
        self.start = torch.zeros(LEADERS + 2 * FOLLOWERS, dtype=torch.float64)

    def __call__(self, point, sample=0):
        x, y, multiplier = point.requires_grad_().split([LEADERS, FOLLOWERS, FOLLOWERS])
        c = self.c + self.noise * normal(1000 * self.seed + sample + 300, FOLLOWERS)
        value = ((y - self.aim) @ (y - self.aim) + x @ x) / 2 + multiplier @ (self.A @ y - self.B @ x - c)
        (gradient,) = torch.autograd.grad(value, point)
        point.requires_grad_(False)
        return Evaluation(point, value.item(), gradient, euclidean(LEADERS), euclidean(FOLLOWERS))

    def response(self, x):
        return torch.linalg.solve(self.A, self.B @ x + self.c)

    def optimum(self, bound=math.inf):
        matrix = np.vstack([torch.linalg.solve(self.A, self.B).numpy(), np.eye(LEADERS)])
        wanted = np.append((self.aim - torch.linalg.solve(self.A, self.c)).numpy(), np.zeros(LEADERS))
        return torch.tensor(lsq_linear(matrix, wanted, (-bound, bound), method="bvls").x)


def leader_alone(cost):
    def evaluate(point, sample=0):
        x = point.clone().requires_grad_()
        value = cost(x)
        (gradient,) = torch.autograd.grad(value, x)
        return Evaluation(point, value.item(), gradient, euclidean(len(x)), Metric([], []))

    return evaluate


def searched(search, evaluate, point, layout):
    for _ in range(1000):
        point = search.advance(evaluate(point), layout)
        if search.done:
            return point
    pytest.fail("The search did not end.")


def refined(refinement, evaluate, point, layout, adapt=lambda near_end: False):
    """The answer, and the phases in the order that they came."""
    phases = [refinement.phase]
    while not refinement.finished:
        point = refinement.advance(evaluate(point, refinement.sample), layout, adapt)
        phases += [refinement.phase] * (refinement.phase != phases[-1])
    return point, phases


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("seed", range(3))
def test_the_inner_fixed_point_is_found_where_best_responses_diverge(seed):
    problem, inner, layout = Bilevel(seed), InnerFixedPoint(), box(LEADERS)
    assert torch.linalg.eigvals(torch.eye(FOLLOWERS) - problem.A).abs().max() > 1
    x, point = vector(1, -1, 2), layout.inner(problem.start)
    for _ in range(30):
        gradient = layout.inner(problem(torch.cat([x, point])).gradient)
        point, _ = inner.advance(point, gradient, euclidean(FOLLOWERS), follower_first=0.2)
    y, multiplier = point.chunk(2)
    assert distance(y, problem.response(x)) < 1e-4
    assert distance(multiplier, torch.linalg.solve(problem.A.T, problem.aim - y)) < 1e-4


def test_an_inner_problem_without_a_solution_stalls():
    inner, point = InnerFixedPoint(), vector(0, 0)
    for _ in range(20):
        point, _ = inner.advance(point, vector(0, 1 + point[0] ** 2), euclidean(1), follower_first=0.2)
    assert inner.stalled


def trial_on_parabola(step):
    """From 0 on (x − 1)²/2."""
    return Trial(step, (0.5, (step - 1) ** 2 / 2), (-step, (step - 1) * step))


def test_the_trust_region_grows_after_a_short_step_and_shrinks_to_the_minimum_after_a_long_one():
    region = TrustRegion(0.1)
    assert region.judge(trial_on_parabola(0.1)) and region.radius > 0.1
    assert not region.judge(trial_on_parabola(4.0))
    assert region.radius == pytest.approx(1)
    assert trial_on_parabola(4.0).curvature == pytest.approx(1)


def test_a_rise_in_value_vetoes_a_step_whose_slopes_look_good():
    assert TrustRegion().judge(Trial(1.0, (0.0, -0.5), (-1.0, -0.1)))
    assert not TrustRegion().judge(Trial(1.0, (0.0, 2.0), (-1.0, -0.1)))


def test_a_proposal_is_newtons_step_cut_to_the_radius_in_the_metric_and_to_the_box():
    gram = torch.diag(vector(4, 4))[None]
    center, curvature = Iterate(vector(0, 0), 0.0, vector(-6, -8), [gram], [2]), LBFGS()
    curvature.observe(vector(1, 0), vector(2, 0))

    def proposed(radius, bound=math.inf):
        return TrustRegion(radius, center).propose(curvature, box(2, bound))[0].tolist()

    assert proposed(100) == pytest.approx([3, 4])
    assert proposed(1) == pytest.approx([0.3, 0.4])
    assert proposed(100, bound=3.5) == pytest.approx([3, 3.5])
    assert TrustRegion(1, replace(center, gradient=vector(0, 0))).propose(curvature, box(2)) is None


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_stopping_rule_wants_one_tiny_step_or_two_small_ones_in_a_row(unit):
    def verdicts(*steps):
        rule = StoppingRule()
        rule.observe(1.0, unit * vector(1))
        return [rule.met(unit * vector(step), tolerance=0.01) for step in steps]

    assert verdicts(0.001) == [True]
    assert verdicts(0.008, 0.1, 0.008, 0.008) == [False, False, False, True]


@pytest.mark.parametrize(("gain", "stops"), [(1e-9, True), (1e-3, False)])
def test_the_stopping_rule_ends_long_steps_that_gain_nothing(gain, stops):
    rule = StoppingRule()
    for step in range(20):
        rule.observe(1 - gain * step, vector(1))
    assert rule.met(vector(0.5), tolerance=0.01) == stops


def test_a_recentered_ridge_loses_its_bias():
    aim, layout, ridge = vector(2, -1), box(2), Ridge(weight=1.0)
    evaluate = leader_alone(lambda x: (x - aim) @ (x - aim) / 2)
    for rounds in range(1, 5):
        # The minimum of the cost plus |x − center|²/2 lies halfway between the center and the aim.
        x = aim * (1 - 0.5**rounds)
        evaluation = replace(evaluate(x), ridge=x)
        penalized = ridge.apply(evaluation, layout)
        assert penalized.gradient.norm() < 1e-12
        assert penalized.value == pytest.approx(2 * evaluation.value)
        assert ridge.bias(evaluation) == pytest.approx(float((aim - x).norm()))
        ridge.recenter(evaluation, layout)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("bound", [math.inf, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_bilevel_optimum(seed, bound, nested):
    problem, layout = Bilevel(seed), box(LEADERS, bound)
    point = searched(Search(1e-3, nested), problem, problem.start, layout)
    assert distance(layout.leader(point), problem.optimum(bound)) < 5e-3
    assert distance(layout.follower(point), problem.response(layout.leader(point))) < 5e-3


def test_the_search_backs_out_of_where_the_cost_is_not_finite():
    evaluate = leader_alone(lambda x: (-10 * x - torch.log(1 - x)).sum())
    assert searched(Search(1e-4, region=TrustRegion(50)), evaluate, vector(0), box(1)) == pytest.approx(
        0.9, 1e-3
    )
    with pytest.raises(NonFiniteError):
        Search(1e-4).advance(evaluate(vector(2)), box(1))


def test_the_search_gives_up_where_the_follower_has_no_solution():
    def evaluate(point):
        """The leader wants x large, but y² + y = −x has no root beyond 1/4."""
        x, y, multiplier = point
        gradient = vector(-1, multiplier, y**2 + y + x)
        return Evaluation(point, -float(x), gradient, euclidean(1), euclidean(1))

    search = Search(1e-6)
    x, _, _ = searched(search, evaluate, vector(0, 0, 0), box(1))
    assert search.gave_up
    assert x.item() == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    ("cost", "optimum"),
    [
        (lambda x: (x.relu() ** 4 / 4 - x.relu() ** 2).sum(), 2**0.5),
        (lambda x: (((-x - 3).relu() - 2) ** 2).sum(), -5),
        (lambda x: (x**2).sum(), 0),
    ],
    ids=["saddle", "wide plateau", "minimum"],
)
def test_restarts_leave_a_start_without_slope_only_for_a_better_point(cost, optimum):
    refinement = Refinement(Search(1e-4), 0.01, exact=True, budget=None)
    point, phases = refined(refinement, leader_alone(cost), vector(0), box(1))
    assert point.item() == pytest.approx(optimum, rel=1e-3)
    assert phases[:3] == ["first search", "restarts", "first search"] and phases[-1] == "polishing"


def test_inexact_equations_without_a_root_end_early_at_their_least_residual():
    search, point, residuals = Search(1e-3), vector(3, 0), []
    while not search.done:
        y, multiplier = point
        residuals.append(float((y - 1) ** 2 + 0.2))
        gradient = vector(multiplier, residuals[-1])
        point = search.advance(
            Evaluation(point, 0.0, gradient, Metric([], []), euclidean(1), value_error=1e-3), box(0)
        )
    assert len(residuals) < 30
    assert residuals[-1] == min(residuals[:-1])


def test_an_entry_with_no_effect_but_its_own_cost_takes_one_evaluation_a_start():
    evaluate, in_restarts = leader_alone(lambda x: (x[0] - 2) ** 2 + 0.3 * x[1] ** 2), 0
    refinement, point = Refinement(Search(1e-4), 0.01, exact=True, budget=None), vector(0, 0)
    while not refinement.finished:
        in_restarts += refinement.phase == "restarts"
        point = refinement.advance(evaluate(point), box(2))
    assert point.tolist() == pytest.approx([2, 0], abs=1e-3)
    assert in_restarts == 5


def test_the_correction_turns_the_fixed_samples_gradient_into_the_fresh_samples_mean():
    problem, layout, correction = Bilevel(noise=1.0), box(LEADERS), SampleCorrection()
    here, elsewhere = normal(1, 2, len(problem.start))
    correction.move_to(problem(here))
    for sample in range(1, 9):
        correction.add(problem(here, sample), layout)
    mean = torch.stack([problem(elsewhere, sample).gradient for sample in range(1, 9)]).mean(0)
    torch.testing.assert_close(correction.apply(problem(elsewhere), layout).gradient, mean)
    costs = vector(*(problem(here, sample).value for sample in range(1, 9)))
    assert correction.cost_stderr == pytest.approx(float(costs.std()) / 8**0.5 * student_t(7).std())


def test_sample_sizes_follow_the_square_root_law_and_fit_the_budget():
    assert sample_size.for_tolerance(one_sample_error=1.25, tolerance=0.125, taken=16) == 100 - 16
    assert sample_size.for_tolerance(one_sample_error=0.01, tolerance=0.01, taken=16) == 0
    for steps_left in range(300):
        samples = sample_size.within_budget(steps_left, last_search_steps=20, taken=16)
        assert samples == 0 or 0 < samples <= steps_left - 20
    assert samples > 16


def test_refinement_removes_most_of_one_samples_error():
    errors, layout = [], box(LEADERS)
    for seed in range(4):
        problem = Bilevel(seed, noise=0.5)
        first = searched(Search(0.01), problem, problem.start, layout)
        last, phases = refined(Refinement(Search(0.01), 0.02, False, None), problem, problem.start, layout)
        assert phases[:3] == ["first search", "sampling", "corrected search"] and phases[-1] == "polishing"
        errors.append([distance(layout.leader(point), problem.optimum()) for point in (first, last)])
    one_sample, corrected = np.mean(errors, 0)
    assert corrected < 0.03 and corrected < one_sample / 4


@pytest.mark.parametrize("budget", [20, 150])
def test_a_budget_is_used_exactly_and_ends_on_a_point_that_was_read(budget):
    problem, read, layout = Bilevel(noise=0.5), [], box(LEADERS)

    def evaluate(point, sample):
        read.append(layout.leader(point).tolist())
        return problem(point, sample)

    point, _ = refined(Refinement(Search(0.01), 0.02, False, budget), evaluate, problem.start, layout)
    assert len(read) == budget
    assert layout.leader(point).tolist() in read


def test_standardising_cannot_hold_the_search_up_for_ever():
    problem, layout = Bilevel(), box(LEADERS)
    refinement = Refinement(Search(1e-3), 0.01, True, None)
    point, _ = refined(refinement, problem, problem.start, layout, adapt=lambda near_end: True)
    assert refinement.adaptations > 0
    assert distance(layout.leader(point), problem.optimum()) < 5e-3


@pytest.mark.parametrize(
    ("evaluate", "start", "layout"),
    [
        (Bilevel(noise=0.2), Bilevel().start, box(LEADERS)),
        (leader_alone(lambda x: ((x**2 - 2) ** 2).sum()), vector(0), box(1)),
    ],
    ids=["sampling", "restarts"],
)
def test_a_refinement_saved_and_restored_at_every_step_reaches_the_same_point(evaluate, start, layout):
    def new():
        return Refinement(Search(0.01), 0.05, False, None)

    refinement, point = new(), start
    while not refinement.finished:
        point = refinement.advance(evaluate(point, refinement.sample), layout)
        torch.save(state.to_plain(refinement), file := io.BytesIO())
        refinement = new()
        state.restore(refinement, torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(point, refined(new(), evaluate, start, layout)[0])
