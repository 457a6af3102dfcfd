"""Training follows gradients, so each equation's gradient must account for all of its change."""

from dataclasses import replace

import torch
from torch import Tensor

from stackelberg_mfg.checks.shapes import guarded
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.probe import SIGNATURES, Probe
from stackelberg_mfg.equations.bounds import Bounds
from stackelberg_mfg.errors import InputError

_POINTS = 401
_ARGUMENTS = {"x": "the state", "mu": "the population", "alpha": "the control", "lam": "the policy"}


def check_gradients(engine: Engine, optimising: bool) -> None:
    game = engine.game
    if optimising and not (game.defines("principal_running_cost") or game.defines("principal_terminal_cost")):
        raise InputError(
            f"{type(game).__name__} must define principal_running_cost or principal_terminal_cost."
        )
    probe = engine.probe(3, 1, 4)
    for name in probe.equations():
        if name == "statistics" or (name.startswith("principal") and not optimising):
            continue
        for argument, words in _ARGUMENTS.items():
            if argument in SIGNATURES[name].split() and _loses_gradient(probe, name, argument):
                raise InputError(
                    f"{probe.label(name)} changes with {words} in a way that its gradient does not show, so "
                    "training would ignore that. The cause is an indicator, such as (x < D), or a detour "
                    "through numpy, .item() or .detach(). For the share of agents under a threshold, use "
                    "mu.share_below(level, weights); in an agent's own equations, use torch.sigmoid."
                )


def _loses_gradient(probe: Probe, name: str, argument: str) -> bool:
    """Sweep an argument, then look closely where change and gradient disagree most: steep is not a jump."""
    along = torch.linspace(-1, 1, _POINTS, dtype=torch.float32).to(probe.x)
    change, explained, doubt, size = _sweep(probe, name, argument, along)
    rounding = 1e-5 * size + 1e-4 * size.nanmedian() + 1e-6 * size[size.isfinite()].max().clamp_max(1e3)
    excess = ((change - explained).abs() - doubt - 0.05 * change.abs() - rounding).nan_to_num(0, 0, 0)
    if excess.max() <= 0:
        return False
    worst = int(excess.argmax())
    closer = torch.linspace(*along[worst : worst + 2].tolist(), _POINTS, dtype=torch.float32).to(along)  # type: ignore[call-overload]
    change, explained, doubt, _ = _sweep(probe, name, argument, closer)
    return bool((change - explained).sum().abs() - doubt.sum() > excess[worst] / 2)


def _sweep(probe: Probe, name: str, argument: str, along: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each interval: the change, what slopes explain of it, what a kink could add, and the size."""
    along = along.clone().requires_grad_()
    with torch.enable_grad():
        moved = _moved(probe, argument, along)
        result = guarded(probe.label(name), lambda: moved.call(name), "Write it in torch alone.")
        result = result.expand(-1, _POINTS, *result.shape[2:]).transpose(0, 1).flatten(1)
        # Unequal weights, so that changes in different entries do not cancel.
        weighted = result * torch.linspace(1, 2, result.shape[1], dtype=torch.float32).to(result)
        values, slopes = weighted.sum(1), torch.zeros_like(along)
        if values.requires_grad:
            (slopes,) = torch.autograd.grad(values.sum(), along, materialize_grads=True)
    spacing, size = along.detach().diff(), weighted.detach().abs().sum(1)[1:]
    return (
        values.detach().diff(),
        (slopes[1:] + slopes[:-1]) / 2 * spacing,
        slopes.diff().abs() * spacing,
        size,
    )


def _moved(probe: Probe, argument: str, along: Tensor) -> Probe:
    """One population for each point of the sweep."""
    s, probe = along.view(1, -1, 1, 1), probe.map(lambda values: values.expand(-1, _POINTS, -1, -1))
    if argument == "lam":
        return replace(probe, lam=_across(probe.lam, s, probe.dynamics.policy_bounds))
    if argument == "alpha":
        alpha = _across(probe.alpha, s, probe.dynamics.hamiltonian.bounds)
        return replace(probe, alpha=alpha, their_controls=alpha)
    return probe.with_states_moved(s) if argument == "x" else probe.with_law_moved(s)


def _across(values: Tensor, s: Tensor, bounds: Bounds | None) -> Tensor:
    moved = values + 5 * s
    if bounds is None:
        return moved
    low, high = (end.clamp(values - 5, values + 5) for end in bounds)
    return low + (high - low) * (0.5 + 0.499 * s)
