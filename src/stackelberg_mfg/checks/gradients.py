"""Training follows gradients, so each equation's gradient must account for all of its change."""

import torch
from torch import Tensor

from stackelberg_mfg.checks.shapes import guarded
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.equations.signatures import SIGNATURES
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError

_POINTS, _FEWEST_POINTS = 401, 9
# A change that the gradient misses between points this close is a jump.
_CLOSEST = 2e-5
# A sweep has fewer dates and points where the game's tensors would be larger than this.
_MOST_NUMBERS = 4_000_000
_ARGUMENTS = {"x": "the state", "mu": "the population", "alpha": "the control", "lam": "the policy"}


def check_gradients(engine: Engine, optimising: bool) -> None:
    game = engine.game
    if optimising and not (game.defines("principal_running_cost") or game.defines("principal_terminal_cost")):
        raise InputError(f"{name_of(game)} must define principal_running_cost or principal_terminal_cost.")
    room = _MOST_NUMBERS // engine.probe(1, 1, 4).x.numel()
    probe = engine.probe(3 if room >= 3 * _POINTS else 1, 1, 4)
    points = max(_FEWEST_POINTS, min(room, _POINTS))
    for name in probe.equations():
        if name == "statistics" or (name.startswith("principal") and not optimising):
            continue
        for argument, words in _ARGUMENTS.items():
            if argument in SIGNATURES[name] and _loses_gradient(probe, name, argument, points):
                raise InputError(
                    f"{probe.label(name)} changes with {words} in a way that its gradient does not show, so "
                    "training would ignore that. The cause is an indicator, such as (x < D), or a detour "
                    "through numpy, .item() or .detach(). For the share of agents under a threshold, use "
                    "mu.share_below(level, weights), which needs noise in that direction. Otherwise, and in "
                    "an agent's own equations, use torch.sigmoid."
                )


def _loses_gradient(probe: Probe, name: str, argument: str, points: int) -> bool:
    """Sweep an argument, then look closely where change and gradient disagree most: steep is not a jump."""
    along = torch.linspace(-1, 1, points, dtype=torch.float32).to(probe.x)
    change, explained, doubt, size = _sweep(probe, name, argument, along)
    rounding = 1e-5 * size + 1e-4 * size.nanmedian() + 1e-6 * size[size.isfinite()].max().clamp_max(1e3)
    excess = ((change - explained).abs() - doubt - 0.05 * change.abs() - rounding).nan_to_num(0, 0, 0)
    suspected = excess.max()
    while suspected > 0 and along[1] - along[0] > _CLOSEST:
        worst = int(excess.argmax())
        along = torch.linspace(*along[worst : worst + 2].tolist(), points, dtype=torch.float32).to(along)  # type: ignore[call-overload]
        change, explained, doubt, _ = _sweep(probe, name, argument, along)
        if not (change - explained).sum().abs() - doubt.sum() > suspected / 2:
            return False
        excess = (change - explained).abs() - doubt
    return bool(suspected > 0)


def _sweep(probe: Probe, name: str, argument: str, along: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each interval: the change, what slopes explain of it, what a kink could add, and the size."""
    along = along.clone().requires_grad_()
    with torch.enable_grad():
        moved = _moved(probe, argument, along)
        result = guarded(probe.label(name), lambda: moved.call(name), "Write it in torch alone.")
        result = result.expand(-1, len(along), *result.shape[2:]).transpose(0, 1).flatten(1)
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
    probe = probe.map(lambda values: values.expand(-1, len(along), -1, -1))
    move = {
        "x": probe.with_states_moved,
        "mu": lambda s: probe.with_law_moved(s).with_shared_moved(s),
        "alpha": probe.with_controls_moved,
        "lam": probe.with_policy_moved,
    }
    return move[argument](along.view(1, -1, 1, 1))
