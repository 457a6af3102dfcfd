"""On tables the population's nodes have unequal weights, so a plain mean or sum over them is wrong.

It shows when nodes that hold nobody are added to the list: that must change nothing.
"""

from dataclasses import replace

import torch
from torch import Tensor

from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.equations.population import Population, StateShares, WeightedPopulation
from stackelberg_mfg.equations.signatures import SIGNATURES
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.models.base import BaseGame

_RIGHT_WAY = (
    "Write mu.control_mean for mu.controls.mean(-2), mu.mean for mu.states.mean(-2), mu.average(values) for "
    "values shaped (..., N, k), and (kernel * mu.weights.mT).sum(-1) for kernel.mean(-1)."
)


def check_shares_are_weighed(probe: Probe) -> None:
    """For finitely many states. Picking one state's control by its index is allowed."""
    probe = probe.select(1, slice(0, 3))
    for name in probe.equations():
        if _ignores_shares(probe, name):
            raise InputError(
                f"{probe.label(name)} takes a plain mean or sum over mu.controls or mu.states. They have one "
                f"row for each state, however few agents are in it, so rows need their weights. {_RIGHT_WAY}"
            )
        if _picks_first_type(probe, name):
            raise InputError(
                f"{probe.label(name)} picks a row of mu.controls or mu.weights, which have one for each type "
                "in each state. Pick from mu.of_type(i), or read the states' shares from mu.mean."
            )


@torch.no_grad()
def ignores_weights(game: BaseGame, weighted: str = "the nodes of a grid") -> str | None:
    """Why a diffusion that has passed `check_game` is right on equally likely particles only, if it is."""
    near = game.engine().probe(3, 2, 11)
    scatter = torch.linspace(-1, 1, 11).to(near.x)[:, None]
    for reach in (0.0, 0.1, 0.3, 1.0):
        probe = near.with_states_moved(0.9 * reach * scatter).with_law_moved(reach * scatter)
        for name in probe.equations():
            if name not in ("statistics", "minimiser") and _reads_empty_nodes(probe, name):
                return (
                    f"{probe.label(name)} treats mu.states or mu.controls as equally likely particles, but "
                    f"{weighted} have unequal weights. {_RIGHT_WAY}"
                )
    return None


def _reads_empty_nodes(probe: Probe, name: str) -> bool:
    weights = torch.full_like(probe.law[..., :1], 1 / (probe.law.shape[-2] - 2))
    weights[..., [0, -1], :] = 0

    def facing(nodes: slice) -> Tensor | None:
        controls = probe.their_controls[..., nodes, :] if _has_controls(name) else None
        mu = WeightedPopulation(probe.law[..., nodes, :], controls, weights[..., nodes, :])
        return _attempt(probe, name, mu)

    without, listed = facing(slice(1, -1)), facing(slice(None))
    return without is not None and listed is not None and bool(_changed(without, listed).any())


def _ignores_shares(probe: Probe, name: str) -> bool:
    """An index survives a copy of the last row at the end, or one of the first row at the start."""
    plain, verdicts = probe.call(name), []
    states = list(range(probe.x.shape[-2]))
    for rows, empty in (([*states, states[-1]], -1), ([0, *states], 0)):
        weights = probe.law[..., rows, :]
        weights[..., empty, :] = 0
        controls = probe.their_controls[..., rows, :] if _has_controls(name) else None
        mu = StateShares(probe.x[..., rows, :], controls, weights)
        mu.mean = probe.law.mT
        split = _attempt(probe, name, mu)
        if split is not None and split.shape == plain.shape:
            verdicts.append(bool(_changed(plain, split).any()))
    return all(verdicts) if verdicts else _has_controls(name) and _reads_every_empty_state(probe, name)


def _picks_first_type(probe: Probe, name: str) -> bool:
    """Whether the order in which μ lists the types matters."""
    if (view := typed(probe.dynamics.game)) is None:
        return False
    rows = torch.arange(view.state_dim).roll(view.own_dim)[[*range(view.state_dim), 0]]
    weights = probe.law[..., rows, :]
    weights[..., -1, :] = 0
    listed = replace(
        probe, x=probe.x[..., rows, :], law=weights, their_controls=probe.their_controls[..., rows, :]
    )
    other = _attempt(probe, name, listed.population(_has_controls(name)))
    return other is not None and bool(_changed(probe.call(name), other).any())


def _reads_every_empty_state(probe: Probe, name: str) -> bool:
    """For equations that need one row a state: whether a result reads every empty state's control."""
    states, changes = probe.x.shape[-2], []
    for state in torch.linspace(0, states - 1, min(states, 6)).round().long().tolist():
        law, controls = probe.law.clone(), probe.their_controls.clone()
        law[..., state, :] *= 1e-20
        controls[..., state, :] = controls.roll(1, 0)[..., state, :]
        emptied = replace(probe, law=law / law.sum(-2, keepdim=True))
        changes.append(_changed(emptied.call(name), replace(emptied, their_controls=controls).call(name)))
    return bool(torch.stack(changes).any(1).all(0).any())


def _has_controls(name: str) -> bool:
    return "t" in SIGNATURES[name]


def _attempt(probe: Probe, name: str, mu: Population) -> Tensor | None:
    try:
        result: Tensor = probe.call(name, mu)
    except (RuntimeError, IndexError, ValueError):
        return None
    return result


def _changed(one: Tensor, other: Tensor) -> Tensor:
    """Where finite results differ by more than rounding."""
    size = one.abs().nan_to_num(0, 0, 0)
    rounding = torch.finfo(one.dtype).eps ** 0.6 * (size + size.mean())
    return (one - other).abs().nan_to_num(0, 0, 0) > rounding
