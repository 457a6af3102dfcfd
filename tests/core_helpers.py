"""Small tools for the tests of the simulation, the solvers and the certificate."""

import numpy as np
import torch

from stackelberg_mfg.api import fit
from stackelberg_mfg.engine.rule import as_rule
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.exact import systemic_risk
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.encoders import Encoder
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.preparation import with_solver
from stackelberg_mfg.settings import Settings


def prepared(game, rule=None, **settings):
    return with_solver(game, Settings(**settings), rule)


def trained(game, rule=None, **settings):
    game = prepared(game, rule, **settings)
    fit(game)
    return game


def learned_policy(game):
    """The time-only policy of a prepared game, as (dates, components)."""
    table = game.solver.strategy.policy_table(game.time_steps, game.engine().policy_bounds)
    return table[:-1, 0].detach().double().numpy()


def rms(found, expected):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(expected)) ** 2)))


def shake(game, size=0.1, seed=0):
    """Move every weight off its start, where many gradients vanish by symmetry."""
    generator = torch.Generator().manual_seed(seed)
    for weight in game.solver.parameters():
        if weight.requires_grad:
            weight.data += size * torch.randn(weight.shape, generator=generator).to(weight)
    return game


class _Affine(Encoder):
    def __init__(self, inputs):
        super().__init__()
        self.features = 1 + inputs

    def begin(self, average):
        return lambda date, inputs: torch.cat([torch.ones_like(inputs[:, :1]), inputs], 1)


def affine_strategy(game, intercept, slope, policy=None, **flags):
    """A hand-made strategy with p = intercept + slope·x. Both are (dates, m)."""
    intercept, slope = (
        torch.as_tensor(np.array(part)).reshape(game.time_steps, -1) for part in (intercept, slope)
    )
    m = game.state_dim
    response = Network(time_basis.per_step(game.time_steps), m, _Affine(m)).double()
    response.weight.data = torch.cat([intercept[:, None], torch.diag_embed(slope)], 1).double()
    rule = None if policy is None else as_rule(policy, game.engine())
    return Strategy(response, rule=rule, **flags).to(game.engine().like).requires_grad_(False)


def systemic_equilibrium(game, policy, shift=0.0):
    """The banks' exact response to a constant policy, with `shift` added to every control."""
    exact = systemic_risk.response(game, policy)
    slope = exact.feedback - policy
    return affine_strategy(game, -slope * exact.mean[:-1] - shift, slope, policy), exact
