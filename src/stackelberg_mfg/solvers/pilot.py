"""A trial on a few agents before training, to choose where the networks measure their inputs from."""

import math

import torch

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.networks.encoders import FixedEncoder


def choose_frames(lagrangian: Lagrangian, engine: Engine, size: Size, seed: int) -> None:
    """Fit the spreads, and anchor z's skip path if that suits the game.

    If agents care where they are, z should answer a move of the mean, or best responses overshoot wildly. If
    they care only where they are among the others, it should not. One step each way shows which it is.
    """
    agents = min(size.agents, 64 + 8 * engine.game.state_dim)
    noise = engine.draw(Size(agents, min(size.populations, 16)), seed_of(seed, "weights"))
    with torch.no_grad():
        rollout = engine.rollout(lagrangian.strategy, noise)
    rollout.reframe(beyond=0)
    encoder = lagrangian.strategy.response.encoder
    if lagrangian.multiplier is None or rollout.accounts is None or not isinstance(encoder, FixedEncoder):
        return
    before, after = _residuals(lagrangian, engine, noise)
    if not after <= before / 2:
        encoder.anchor(rollout.accounts.walk.runs["response"].frame()[0][0])
        if not _residuals(lagrangian, engine, noise)[1] < after:
            encoder.anchor(None)


def _residuals(lagrangian: Lagrangian, engine: Engine, noise: Noise) -> tuple[float, float]:
    """The agents' residual before and after one Gauss–Newton step, which is then taken back."""
    first, leaders = lagrangian.measure(engine, noise), lagrangian.layout(engine).leaders
    if not first.finite:
        return math.inf, math.inf
    metric = first.follower_metric
    step = metric.solve(first.gradient[leaders:].chunk(2)[1])
    trial = first.point.clone()
    trial[leaders : leaders + len(step)] -= step
    lagrangian.move_to(trial, metric)
    second = lagrangian.measure(engine, noise)
    lagrangian.move_to(first.point, metric)
    lagrangian.zero_grad()
    if not second.finite:
        return metric.norm(step), math.inf
    metric_after = second.follower_metric
    return metric.norm(step), metric_after.norm(metric_after.solve(second.gradient[leaders:].chunk(2)[1]))
