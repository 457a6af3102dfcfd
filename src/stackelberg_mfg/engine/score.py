"""Costs and curves of a strategy, on fresh noise.

Particles interact, so they are not independent samples. Standard errors come from the spread among
independent replicates of the whole population.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stackelberg_mfg.engine.interface import Engine, Rollout
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.strategy import Strategy

Curves = dict[str, NDArray[np.float64]]
# Replicates, and the relative standard error at which that many will do. A noisy cost needs more of them
# before its standard error can itself be trusted.
_ENOUGH = ((8, 1e-4), (16, 1e-3), (40, 8e-3), (96, 1.3e-2), (256, math.inf))


class Estimate(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def of(cls, replicates: Tensor) -> "Estimate":
        spread = float(replicates.double().std()) if len(replicates) > 1 else 0.0
        return cls(float(replicates.double().mean()), spread / math.sqrt(len(replicates)))


@dataclass(frozen=True)
class Score:
    """`principal_cost` includes the lump sum that makes agents just accept; `cost_before_top_up` does not."""

    principal_cost: Estimate
    cost_before_top_up: float
    participation_shortfall: Estimate
    terminal_residual: float
    stakes: float
    curves: Curves
    payment_sample: tuple[NDArray[np.float64], NDArray[np.float64]] | None


def batch_of(size: Size) -> Size:
    """Several independent populations in one rollout. Under common noise a whole draw is one replicate."""
    return size if size.populations > 1 else Size(size.agents, 8 if size.agents >= 1024 else 4)


def replicates(values: Tensor, size: Size) -> Tensor:
    return values.mean(-1, keepdim=True) if size.populations > 1 else values


@torch.no_grad()
def score(engine: Engine, strategy: Strategy, size: Size, seed: int) -> Score:
    totals: list[Tensor] = []
    curves: list[Curves] = []
    residuals = []
    while True:
        rollout = engine.rollout(strategy, engine.draw(batch_of(size), seed_of(seed, "score", len(totals))))
        shortfall = rollout.agent_cost - engine.game.kappa if engine.game.payment else 0 * rollout.agent_cost
        costs = [
            rollout.principal_cost + _top_up(engine, rollout, shortfall),
            rollout.principal_cost,
            shortfall,
        ]
        totals.append(replicates(torch.stack(costs), size))
        curves.append(curves_of(engine, rollout))
        residuals.append(float(rollout.penalty(None)))
        cost, before, shortfalls = torch.cat(totals, 1)
        estimate = Estimate.of(cost)
        scale = abs(estimate.value) + 1e-30
        if engine.exact or any(
            len(cost) >= n and not estimate.stderr > share * scale for n, share in _ENOUGH
        ):
            break
    return Score(
        principal_cost=estimate,
        cost_before_top_up=float(before.mean()),
        participation_shortfall=Estimate.of(shortfalls),
        terminal_residual=float(np.mean(residuals)),
        stakes=float(rollout.stakes()),
        curves={name: np.mean([own[name] for own in curves], 0) for name in curves[0]}
        | {"t": curves[0]["t"]},
        payment_sample=_payment_sample(engine, rollout),
    )


def _top_up(engine: Engine, rollout: Rollout, shortfall: Tensor) -> Tensor:
    """The money that makes up for a shortfall in utility."""
    game, accounts = engine.game, rollout.accounts
    if not game.payment or accounts is None or not game.defines("utility"):
        return shortfall
    # Linear in each population's shortfall, at the price of utility on this sample.
    nudge = 1e-2 * accounts.utility.std() + 1e-3
    price = (accounts.top_up(shortfall.mean() + nudge)[1] - accounts.top_up(shortfall.mean() - nudge)[1]) / (
        2 * nudge
    )
    return accounts.top_up(shortfall.mean())[1] + price * (shortfall - shortfall.mean())


def curves_of(engine: Engine, rollout: Rollout) -> Curves:
    dates = engine.dates
    curves = {"t": np.round(np.arange(dates) * engine.dt, 12)}
    paths = {"policy": rollout.policy, "mean_state": rollout.states, "mean_control": rollout.controls}
    for name, path in paths.items():
        for index, column in enumerate(rollout.mean(path)[:dates].T):
            curves[f"{name}_{index}"] = column.cpu().numpy()
    curves["mean_value"] = rollout.mean_value()[:dates].double().cpu().numpy()
    return curves


def _payment_sample(
    engine: Engine, rollout: Rollout
) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
    if not engine.game.payment or rollout.accounts is None:
        return None
    pair = rollout.states[-1, ..., 0], rollout.accounts.payment
    final, payment = (values.flatten()[:2048].double().cpu().numpy() for values in pair)
    return final, payment
