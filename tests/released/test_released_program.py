"""A program that uses every function, class, argument and member in the reference of release b66f519."""

import math

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from released_games import Adoption, Market, Plane, Sales

import stackelberg_mfg as smfg
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk

# A warning breaks no promise.
pytestmark = pytest.mark.filterwarnings("ignore")

BRIEF = {"N": 32, "width": 4, "steps": 3}
SUMMARY_KEYS = {
    *("status", "failures", "principal_cost", "principal_cost_stderr", "terminal_residual"),
    *("exploitability", "exploitability_stderr", "relative_exploitability"),
    *("stationarity", "stationarity_stderr", "participation_shortfall", "participation_shortfall_stderr"),
    *("principal_cost_before_top_up", "exact_principal_cost", "cost_error", "policy_error", "effort_error"),
    *("train_seconds", "steps", "solver", "network", "N", "seed"),
}


@pytest.fixture(scope="module")
def market():
    return smfg.solve(game=Market(), N=512)


def test_a_games_own_discount_types_and_volatility_keep_their_meaning(market):
    """If the library gave any of them a meaning of its own, the answer would move."""
    assert isinstance(market, smfg.Solution)
    assert market.status == "converged"
    assert market.principal_cost == pytest.approx(0.5112, rel=0.005)
    np.testing.assert_allclose(market.curves["policy_0"], [0.3, 0.4446, 0.5483, 0.6339], atol=0.01)
    np.testing.assert_allclose(market.curves["mean_value"], [0.0154, 0.0543, 0.0637, 0.0558], atol=0.01)
    assert market.simulate(N=4000).states[-1].std() == pytest.approx(0.3725, rel=0.05)


def test_a_finite_games_own_names_keep_their_meaning():
    city = smfg.solve(Adoption())
    assert city.status == "converged"
    assert city.principal_cost == pytest.approx(1.7205, rel=1e-3)
    assert city.control(1.0, "old") == pytest.approx([0.2], rel=0.01)
    assert city.value(0.0, "old").item() == pytest.approx(0.2866, rel=0.01)
    assert city.unregulated_curves["mean_state_1"][-1] < city.curves["mean_state_1"][-1]


def test_the_members_of_a_solution(market):
    assert market.policy(t=[0.0, 0.5], x=None, population=None).shape == (2, 1)
    assert market.control(t=0.5, x=[0.0, 0.5, 1.0], population=None).shape == (3, 1)
    assert market.value(t=0.5, x=[0.0, 1.0]).size == 2
    paths = market.simulate(N=7, seed=1)
    assert (paths.t.shape, paths.states.shape, paths.controls.shape) == ((5,), (5, 7, 1), (4, 7, 1))
    assert np.isfinite(paths.policy).all() and np.isfinite(paths.values).all()
    assert paths.payment is None and market.payment_sample is None
    assert set(market.curves) >= {"t", "policy_0", "mean_state_0", "mean_control_0", "mean_value"}
    assert market.exact_curves == market.unregulated_curves == {}
    assert 0 <= market.principal_cost_stderr < 0.01
    assert isinstance(market.game, Market) and market.game.time_steps == 4
    assert (market.settings.solver, market.settings.N) == ("lagrangian", 512)
    columns = {"step", "loss", "principal_cost", "terminal_residual", "penalty", "multiplier_term", "nu"}
    assert set(market.history[0]) >= columns
    assert set(market.summary()) >= SUMMARY_KEYS


def test_the_members_of_a_certificate(market):
    certificate = market.certificate
    assert isinstance(certificate, smfg.Certificate)
    assert certificate.passed and not certificate.failures
    for name in ("exploitability", "stationarity"):
        assert math.isfinite(getattr(certificate, name) + getattr(certificate, f"{name}_stderr"))
    assert certificate.relative_exploitability < 0.01
    assert certificate.participation_shortfall is certificate.participation_shortfall_stderr is None


def test_a_solution_is_drawn_saved_and_loaded(market, tmp_path):
    assert market.plot(path=tmp_path / "figure.png").axes
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    market.save(folder=tmp_path / "run")
    for how in ({"game": Market}, {"game": Market()}, {"trust": True}):
        assert smfg.Solution.load(folder=str(tmp_path / "run"), **how).principal_cost == market.principal_cost


@pytest.mark.parametrize(
    "rule",
    [0.5, [0.5], np.full((4, 1), 0.5), lambda t: 0.5, lambda t, x, mu: 0.5 + 0 * x],
    ids=["number", "list", "table", "of t", "of t, x, mu"],
)
def test_every_form_of_a_fixed_policy(rule):
    fixed = smfg.solve_equilibrium(Market(), rule, N=128, width=4)
    np.testing.assert_allclose(fixed.curves["policy_0"], 0.5)
    assert fixed.principal_cost == pytest.approx(0.5192, rel=0.01)


def test_a_payment_with_a_concave_utility():
    contract = smfg.solve(Sales(), N=128, width=4, tolerance=0.05)
    assert contract.principal_cost == pytest.approx(-0.454, abs=0.02)
    paths = contract.simulate(N=9)
    np.testing.assert_allclose(contract.payment(paths=paths), paths.payment, atol=0.01)
    np.testing.assert_allclose(contract.payment(paths.states), paths.payment, atol=0.01)
    final_states, wages = contract.payment_sample
    assert len(final_states) == len(wages)


def test_a_learned_payment_reads_final_states():
    contract = smfg.solve(Contract(dt=0.5), solver="lagrangian", **BRIEF)
    paths = contract.simulate(N=5)
    np.testing.assert_allclose(contract.payment(paths.states[-1]), paths.payment, atol=1e-4)
    assert math.isfinite(contract.certificate.participation_shortfall)


def test_common_noise_and_the_members_of_a_population():
    class Watched(Plane):
        def statistics(self, mu):
            assert isinstance(mu, smfg.Population)
            return super().statistics(mu)

    solution = smfg.solve(Watched(), policy="t_x_mu", populations=4, **BRIEF)
    others = np.linspace(0, 1, 16).reshape(8, 2)
    assert solution.policy(0.5, [0.1, 0.2], others).shape == (2,)
    assert solution.control(0.5, [0.1, 0.2], population=others).shape == (2,)


def test_every_setting_is_a_keyword():
    settings = {
        **{"solver": "penalty", "network": "per_step", "policy": "t_x", "N": 16, "populations": 2},
        **{"steps": 3, "seed": 1, "nu": 2.0, "width": 4, "precision": 64, "accelerator": "cpu"},
        **{"knots": 4, "tolerance": 0.1, "depth": 1, "learning_rate": 0.02, "penalty": "geometric"},
        **{"penalty_function": "quadratic_linear", "penalty_threshold": 0.5},
        **{"nu_growth": 3.0, "nu_every": 1, "nu_max": 10.0},
    }
    solution = smfg.solve(EmissionsTax(dt=0.5), **settings)
    assert {name: getattr(solution.settings, name) for name in settings} == settings
    assert [row["nu"] for row in solution.history] == [2, 6, 10]
    assert isinstance(smfg.prepare(Market(), **settings | {"solver": "nested"}), Market)
    assert isinstance(smfg.prepare(Market(), N=None, populations=None, steps=None, width=None), Market)


def test_a_trainer_of_ones_own():
    game = smfg.prepare(game=EmissionsTax(dt=0.5), N=128, width=4, tolerance=0.05)
    assert isinstance(game, LightningModule)
    Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False).fit(game)
    solution = smfg.Solution.from_game(prepared=game)
    np.testing.assert_allclose(solution.curves["policy_0"], solution.exact_curves["policy_0"], atol=0.03)


COMMON = {"T": 1.0, "dt": 0.5, "payment": True, "kappa": 0.1}
DIFFUSION = COMMON | {"sigma": 0.5, "rho": 0.1, "x0": 0.5, "x0_std": 0.1}
BANKS = {"gamma": 1, "a": [1, 2], "c": 2, "epsilon": 2, "lambda_aim": 0.1, "weights": [1, 2], "D": 0}
TAX = {"delta": 0.1, "k": 2, "price": 2, "impact": 2, "q": 1, "damage": 1, "r": 2}
VIRUS = {"beta": 0.3, "recovery": 0.2, "c_lambda": 5, "c_infected": 1, "infection_cost": 1}
VIRUS |= {"policy_weights": [1, 1], "lambda_aim": [0.9, 0.8], "p0": [0.8, 0.2, 0]}


@pytest.mark.parametrize(
    ("game", "base", "parameters"),
    [
        (SystemicRisk, smfg.Game, DIFFUSION | BANKS),
        (EmissionsTax, smfg.Game, DIFFUSION | TAX),
        (Contract, smfg.Game, DIFFUSION | {"gamma": 0.1, "beta1": 0.1, "beta2": 0.1, "a": 0.1, "k": 2}),
        (Epidemic, smfg.FiniteGame, COMMON | VIRUS),
        (Market, smfg.Game, {"discount": 1.5, "types": 3, "price": 2, "unused": 0}),
        (Adoption, smfg.FiniteGame, {"discount": 1.5, "types": 3, "price": 2}),
    ],
)
def test_every_parameter_is_a_keyword(game, base, parameters):
    assert issubclass(game, base)
    assert game(**parameters).parameter_values().items() >= parameters.items()


def test_the_errors():
    class Exploding(Market):
        control_bounds = None

        def drift(self, t, x, alpha, mu, lam):
            return alpha + torch.exp(x**2)

    assert issubclass(smfg.InputError, ValueError) and issubclass(smfg.DivergenceError, RuntimeError)
    with pytest.raises(smfg.InputError, match="types must be at least 1"):
        Market(types=0)
    with pytest.raises(smfg.InputError, match="discount"):
        Market(discount=-1)
    with pytest.raises(smfg.DivergenceError):
        smfg.solve(Exploding(T=4), solver="penalty", **BRIEF)
