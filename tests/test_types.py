"""Diffusions with types of agent, against a linear-quadratic solution, and what is refused."""

from functools import cached_property

import numpy as np
import pytest
from references.herds import optimum

import stackelberg_mfg as smfg
from stackelberg_mfg import InputError, Types
from stackelberg_mfg.engine.noise import Size
from stackelberg_mfg.equations.population import Population


class Herds(smfg.Game):
    T, dt, lead = 1.0, 0.25, 0.3
    shares, k, q, pull = (0.03, 0.66, 0.31), (0.5, 1.0, 2.0), (3.0, 0.5, 1.0), (2.0, 0.2, -0.5)
    sigma, x0, x0_std = (0.2, 0.5, 0.3), (2.0, -1.0, 0.0), 0.2
    types = Types("shares", by_type=("k", "q", "pull", "sigma", "x0"), names=("few", "most", "rest"))

    @property
    def policy_dim(self):
        return self.state_dim

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        aim = mu.expect(lambda y: self.pull * y) + self.lead * mu.of_type("few").mean
        return (self.k * alpha**2 / 2 + self.q * (x - aim) ** 2 / 2 + lam * x).sum(-1)

    def terminal_cost(self, x, mu, lam):
        return (x**2).sum(-1) / 2

    def minimiser(self, t, x, p, mu, lam):
        return -p / self.k

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return ((x - 1) ** 2 + lam**2).sum(-1) / 2


def exact(**changes):
    names = ("shares", "k", "q", "pull", "sigma", "x0", "x0_std", "lead", "T", "dt")
    return optimum(**{name: getattr(Herds, name) for name in names} | changes)


def by_type(solution, stem):
    return np.stack([solution.curves[f"{stem}_type_{index}"] for index in range(3)])


@pytest.mark.parametrize(
    "settings",
    [{"solver": "bellman"}, pytest.param({"solver": "lagrangian", "N": 512}, marks=pytest.mark.slow)],
)
def test_both_engines_find_the_exact_optimum(settings):
    solution, (cost, policy, means) = smfg.solve(Herds(), **settings), exact()
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(cost, abs=3e-4)
    assert solution.curves["policy_0"] == pytest.approx(policy, abs=3e-3)
    assert by_type(solution, "mean_state_0") == pytest.approx(means, abs=3e-3)
    assert solution.curves["mean_state_0"] == pytest.approx(Herds.shares @ means, abs=3e-3)
    assert Herds.shares @ by_type(solution, "mean_value") == pytest.approx(
        solution.curves["mean_value"], abs=1e-4
    )
    assert "mean_state_1" not in solution.curves and solution.final_state.shape == (1,)

    speeds = np.diff(means)[:, 2] / Herds.dt
    assert solution.control(0.5, means[0, 2], type="few") == pytest.approx(speeds[:1], abs=0.01)
    assert solution.control(0.5, means[:, 2], type=[0, 1, 2])[:, 0] == pytest.approx(speeds, abs=0.01)
    assert solution.value(0, 2.0, type=0) == pytest.approx(solution.curves["mean_value_type_0"][0], abs=0.06)
    with pytest.raises(InputError, match="pass type="):
        solution.control(0, 1.0)

    paths = solution.simulate(1000)
    assert paths.states.shape == (5, 1000, 1)
    assert np.bincount(paths.types) == pytest.approx([30, 660, 310], abs=1)
    assert paths.states[3, paths.types == 1].mean() == pytest.approx(means[1, 3], abs=0.05)


@pytest.mark.slow
def test_three_dimensions_are_certified_without_a_grid_and_reopen(tmp_path):
    starts = [[2.0, 0.0, 1.0], [-1.0, 1.0, 1.0], [0.0, 3.0, -2.0]]
    solution = smfg.solve(Herds(x0=starts))
    assert solution.status == "converged"
    assert solution.principal_cost == pytest.approx(
        sum(exact(x0=x0)[0] for x0 in np.transpose(starts)), abs=2e-3
    )
    solution.save(tmp_path)
    reopened = smfg.Solution.load(tmp_path, Herds)
    assert reopened.control(0.5, [1, 2, 3], type=2) == pytest.approx(solution.control(0.5, [1, 2, 3], type=2))


class Work(smfg.Game):
    """Each type's effort is 1/k, which earns the principal 1/(2k) beyond what the type must be left."""

    T, dt, payment, policy_dim = 1.0, 0.5, True, 0
    shares, k, kappa, x0, sigma = (0.2, 0.8), (0.5, 2.0), (0.3, -0.5), 0.0, 0.6
    types = Types("shares", by_type=("k", "kappa"))

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return self.k * alpha**2 / 2

    def minimiser(self, t, x, p, mu, lam):
        return -p / self.k

    def principal_terminal_cost(self, x, mu, lam):
        return -x


def test_each_type_just_accepts_its_payment():
    solution = smfg.solve(Work(), N=64)
    assert solution.principal_cost == pytest.approx(0.2 * (-1 - 0.3) + 0.8 * (-0.25 + 0.5), abs=1e-4)
    assert [solution.curves[f"mean_value_type_{i}"][0] for i in (0, 1)] == pytest.approx(Work.kappa, abs=1e-4)
    paths = solution.simulate(50)
    assert solution.payment(paths) == pytest.approx(paths.payment, abs=1e-5)


def test_each_type_discounts_at_its_own_rate():
    class Saving(Work):
        payment, rate = False, (0.0, 0.8)
        types, discounting = Types("shares", by_type=("k", "rate")), smfg.Discounting("rate")
        kappa = 0.0

        def terminal_cost(self, x, mu, lam):
            return -x

    efforts = smfg.solve_equilibrium(Saving()).control([0, 0.5], [0.0, 0.0], type=[0, 1])[..., 0]
    assert efforts == pytest.approx(np.exp(-np.outer([1, 0.5], Saving.rate)) / Saving.k, abs=1e-5)
    with pytest.raises(InputError, match="not beside a payment"):
        smfg.prepare(Saving(payment=True))


class Factions(Work):
    """The two types may stay together, or part either way."""

    dt, payment, kappa, k = 0.25, False, 0.0, 1.0
    shares, side, sigma = (0.5, 0.5), (1.0, -1.0), 0.4
    types = Types("shares", by_type=("side",))

    def running_cost(self, t, x, alpha, mu, lam):
        return (alpha**2).sum(-1) / 2

    def terminal_cost(self, x, mu, lam):
        gap = (mu.of_type(0).mean - mu.of_type(1).mean)[..., :1]
        return -3 * self.side * (gap**3 / 8).tanh() * x[..., :1]

    def principal_terminal_cost(self, x, mu, lam):
        return x[..., 0] ** 2


@pytest.mark.slow
@pytest.mark.parametrize(("x0", "settings"), [(0.0, {}), ([0.0] * 3, {"N": 256, "steps": 30})])
def test_equilibria_in_which_the_types_part_are_found(x0, settings):
    found = smfg.solve_equilibrium(Factions(x0=x0), **settings).equilibria
    ends = sorted(one.curves["mean_state_0_type_0"][-1] for one in found)
    assert ends == pytest.approx([-2.25, 0, 2.25], abs=0.01)


@pytest.mark.slow
def test_a_distant_prize_for_a_rare_type_fails_the_certificate():
    class Prize(Factions):
        shares, side, x0 = (0.9, 0.1), (0.0, 1.0), (0.0, 0.0, 0.0)

        def terminal_cost(self, x, mu, lam):
            miss = ((x - x.new_tensor([4, 0, 0])) ** 2).sum(-1, True)
            return (x**2).sum(-1, True) / 20 - 30 * self.side * (-miss / 0.8).exp()

    solution = smfg.solve_equilibrium(Prize(), N=256, steps=30)
    assert "agents are not in equilibrium" in solution.certificate.failures[0]


@pytest.mark.parametrize("agents", [6, 7, 101])
def test_shares_are_exact_whatever_the_number_of_agents(agents):
    engine = Herds(x0_std=0.0).engine()
    mu = engine.game.population(Population(engine.draw(Size(agents), 0).initial))
    assert float(mu.mean) == pytest.approx(np.dot(Herds.shares, Herds.x0))
    assert float(mu.average(mu.states)) == pytest.approx(float((mu.weights * mu.states).sum()))
    assert float(mu.share_below(-0.5)) == pytest.approx(0.66)
    assert float(mu.of_type(0).mean) == pytest.approx(2.0)


def test_a_list_by_type_is_no_dimension():
    assert Herds().state_dim == 1
    assert Herds(x0=[[1, 2], [3, 4], [5, 6]]).state_dim == 2


def test_a_games_own_types_keep_their_meaning():
    class Own(smfg.Game):
        x0 = (1.0, 2.0)

        @property
        def types(self):
            return list(range(self.state_dim))

    assert Own().types == [0, 1] and Own().engine().game.state_dim == 2


class Forgetful(Herds):
    types = Types("shares", by_type=("q", "pull", "sigma", "x0"), names=Herds.types.names)

    def drift(self, t, x, alpha, mu, lam):
        return alpha / self.k


class PlainMean(Herds):
    def terminal_cost(self, x, mu, lam):
        return (x - mu.states.mean(-2, keepdim=True)) ** 2


class Cached(Herds):
    @cached_property
    def ease(self):
        return 1 / self.k


class Stored(Herds):
    def __init__(self):
        super().__init__()
        self.ease = 1 / self.k


class Bounded(Herds):
    @property
    def control_bounds(self):
        return -self.k, self.k


class Unknown(Herds):
    def terminal_cost(self, x, mu, lam):
        return x * mu.of_type(3).mean


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda: Herds(shares=[0.5, 0.3, 0.3]), {}, "sum to 1"),
        (lambda: Herds(shares=[0.5, 0.5, 0.0]), {}, "must be positive"),
        (lambda: Herds(k=[1.0, 2.0]), {}, "one value for each of the 3 types"),
        (lambda: Herds(sigma=[0.1, -0.1, 0.1]), {}, "sigma must not be negative"),
        (Forgetful, {}, "must be named in Types"),
        (PlainMean, {"N": 64}, "agents of different types have unequal weights"),
        (Cached, {}, "ease differs by type, so it cannot be cached"),
        (Stored, {}, "stores `ease`"),
        (Bounded, {}, "control_bounds cannot differ by type"),
        (Unknown, {}, "Unknown type '3'"),
        (Herds, {"N": 4}, "N must be at least 6"),
        (Herds, {"solver": "penalty"}, "cannot combine `types` with solver=penalty"),
    ],
)
def test_what_is_refused(make, settings, message):
    with pytest.raises(InputError, match=message):
        smfg.prepare(make(), **settings)
