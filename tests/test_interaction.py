"""The search for other equilibria is skipped only where no agent reads the population."""

import pytest
import torch
from core_helpers import prepared
from learning_games import Ridge, Shortfall

import stackelberg_mfg as smfg
from stackelberg_mfg.certificate.interaction import agents_interact
from stackelberg_mfg.models import GreenCertificates, PollutionStock, TradeCrowding


class Watched(Ridge):
    x0 = [0.0] * 3

    def principal_terminal_cost(self, x, mu, lam):
        return mu.variance.sum(-1)


class FarHerd(Watched):
    def terminal_cost(self, x, mu, lam):
        return -torch.where(mu.mean > 1e3, mu.mean - 1e3, 0).mul(x).sum(-1)


@pytest.mark.parametrize(
    ("game", "rule", "expected"),
    [
        (Watched(), 0.0, False),
        (Watched(x0=[1e5] * 3), 0.0, False),
        (Watched(), lambda t, x, mu: mu.mean[..., :1], True),
        (FarHerd(), 0.0, True),
        (Shortfall(x0=1e5), 0.0, True),
        (GreenCertificates(), None, True),
        (PollutionStock(), None, True),
        (TradeCrowding(), None, True),
    ],
)
def test_any_way_of_reading_the_population_is_noticed(game, rule, expected):
    solver = prepared(game, rule, solver="lagrangian", N=64).solver
    assert agents_interact(solver.engine(), solver.strategy) == expected


def test_the_certificate_says_why_it_sought_no_other_equilibria():
    solution = smfg.solve_equilibrium(Watched(dt=0.5), 0.0, N=64, steps=2)
    assert "No agent reads the population" in solution.certificate.searches["equilibria"]
    assert [one.stable for one in solution.equilibria] == [True]
