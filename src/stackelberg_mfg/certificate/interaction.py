"""Whether agents read the population at all. If they do not, it has no other equilibrium to be sought."""

from dataclasses import replace
from typing import Any

import torch

from stackelberg_mfg.engine.findings import Equilibria, Equilibrium
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.score import Score
from stackelberg_mfg.engine.strategy import Strategy


class _PopulationRead(Exception):
    pass


class _Unreadable:
    def __getattribute__(self, name: str) -> Any:
        if not name.startswith("_"):
            raise _PopulationRead
        return super().__getattribute__(name)


@torch.enable_grad()
def agents_interact(engine: Engine, strategy: Strategy) -> bool:
    """Their equations are given a population that cannot be read. Trial values would miss an interaction
    that begins far away."""
    if callable(strategy.rule) or "mu" in strategy.policy_reads or strategy.payment is not None:
        return True
    probe = engine.probe(1, 1, 4)
    # A view may hand the game a population of its own making, which the gradient then gives away.
    law, controls = (values.clone().requires_grad_() for values in (probe.law, probe.their_controls))
    mu = replace(probe, law=law, their_controls=controls).population()
    mu.__class__ = type("Unreadable", (_Unreadable, type(mu)), {})
    theirs = [name for name in probe.equations() if not name.startswith(("principal", "statistics"))]
    try:
        return any(getattr(probe.call(name, mu), "requires_grad", True) for name in theirs)
    except _PopulationRead:
        return True


def without_interaction(score: Score) -> Equilibria:
    width = "None were sought. No agent reads the population, so each has a problem of her own."
    return Equilibria((Equilibrium(score.principal_cost.value, score.curves, 0.0),), width)
