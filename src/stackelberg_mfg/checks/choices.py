"""The agents' choice must be well posed: a true minimiser, and an increasing utility."""

from dataclasses import replace

import torch
from torch import Tensor

from stackelberg_mfg.checks.shapes import guarded
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.probe import Probe
from stackelberg_mfg.equations.rescaled import Rescaled
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError


def check_minimiser(probe: Probe) -> None:
    game, hamiltonian = probe.dynamics.game, probe.dynamics.hamiltonian
    name, generator = name_of(game), torch.Generator().manual_seed(0)
    if probe.needs_curvature:
        _check_curvature(probe)
    probe = probe.with_possible_costate()
    if not hamiltonian.supplied:
        # Training starts at p = 0, where a symmetric cost can hold Newton's method on a maximum.
        probe = replace(probe, p=probe.p.clone())
        probe.p[0, ..., : game.state_dim] = 0
    best = probe.best_control()
    least = probe.hamiltonian(best)
    for reach in (1.0, 1.0, 0.3, 0.1, 0.03, 0.01):
        rival, excess = _rival(probe, best, least, reach, generator)
        if excess.max() <= 0 and best.abs().max() < 1e6:
            continue
        if not hamiltonian.supplied:
            raise InputError(
                f"The Hamiltonian drift·p + running_cost of {name} has no single minimum in the control. "
                "Make it convex, set control_bounds or supply `minimiser`; or use solver=bellman."
            )
        raise _beaten(probe, best, rival, excess)


def check_candidate(probe: Probe) -> None:
    """A scan of all controls needs no minimiser, but one that is seldom even a local minimum is wrong."""
    if not probe.dynamics.hamiltonian.supplied:
        return
    probe, generator = probe.with_possible_costate(), torch.Generator().manual_seed(0)
    best = probe.best_control()
    least = probe.hamiltonian(best)
    for reach in (0.03, 0.01):
        rival, excess = _rival(probe, best, least, reach, generator)
        # A random step goes downhill half the time, and in a finite game not every state has a choice.
        if (excess > 0).float().mean() < 0.05:
            return
    raise _beaten(probe, best, rival, excess)


def _rival(
    probe: Probe, best: Tensor, least: Tensor, reach: float, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Random controls around the best, and what they save beyond rounding."""
    bounds = probe.dynamics.hamiltonian.bounds
    normal = torch.randn(best.shape, generator=generator, dtype=torch.float32).to(best)
    rival = best + reach * (1 + best.abs()) * normal
    rival = rival if bounds is None else rival.clamp(*bounds)
    return rival, (least - probe.hamiltonian(rival)).nan_to_num(0) - 1e-5 * (least.abs() + least.abs().mean())


def _beaten(probe: Probe, best: Tensor, rival: Tensor, excess: Tensor) -> InputError:
    worst = torch.unravel_index(excess.argmax(), excess.shape)
    x, p, game = probe.x, probe.p, probe.dynamics.game
    if isinstance(game, Rescaled):
        x, p = game.units.state.to_user(x), game.costate_to_user(p)
        best, rival = game.units.control.to_user(best), game.units.control.to_user(rival)
    return InputError(
        f"{probe.label('minimiser')} does not minimise drift·p + running_cost. "
        f"At x = {_show(x[worst])} and p = {_show(p[worst])} it gives {_show(best[worst])}, "
        f"but {_show(rival[worst])} costs less. p is the gradient of the value (σ⁻ᵀz). "
        "Leave the method out to have it found numerically."
    )


def _check_curvature(probe: Probe) -> None:
    controls = probe.alpha, probe.alpha.roll(1, -2)
    one, other = (
        probe.dynamics.hamiltonian.slope(probe.t, probe.x, alpha, probe.p, probe.population(), probe.lam)
        for alpha in controls
    )
    # A dependence that the gradient hides is left to the check that explains it.
    hidden = not one.any() and not torch.equal(*map(probe.hamiltonian, controls))
    if not hidden and (one - other).abs().max() <= 3e-7 * one.abs().max():
        raise InputError(
            f"The Hamiltonian of {name_of(probe.dynamics.game)} is linear in the control, so the best "
            "control jumps or does not exist. Add a convex cost of effort, such as k * alpha**2 / 2; or set "
            "control_bounds and use solver=bellman."
        )


def _show(values: Tensor) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in values.tolist()[:6]) + "]"


def check_utility(engine: Engine) -> None:
    game = engine.game
    name = name_of(game)
    if not game.payment:
        return
    if game.defines("inverse_utility") and not game.defines("utility"):
        raise InputError(f"{name} defines inverse_utility, so it must define utility too.")
    xi = torch.linspace(0.1, 2, 20, dtype=torch.float32).to(engine.like)
    worth = guarded(f"{name}.utility", lambda: game.utility(xi), "It acts on each element.")
    if (
        not isinstance(worth, Tensor)
        or worth.shape != xi.shape
        or not (worth.diff() >= 0).all()
        or worth[-1] <= worth[0]
    ):
        raise InputError(f"{name}.utility must act on each element, be finite and increase.")
    if game.defines("inverse_utility"):
        back = guarded(
            f"{name}.inverse_utility", lambda: game.inverse_utility(worth), "It acts on each element."
        )
        if not torch.allclose(back[:5], xi[:5], rtol=1e-2):
            pair = torch.stack([xi[0], back[0]])
            given, found = (game.payment_to_user(pair) if isinstance(game, Rescaled) else pair).tolist()
            raise InputError(
                f"{name}.inverse_utility does not undo utility: it takes U({given:.4g}) to {found:.4g}."
            )


def controls_are_coupled(probe: Probe) -> bool:
    other = probe.draw(probe.dynamics, probe.x.shape[0], probe.x.shape[1], probe.x.shape[2], seed=1).alpha
    one, two = probe.best_control(), replace(probe, their_controls=other).best_control()
    return not torch.allclose(one, two, rtol=1e-4, atol=1e-4 * float(one.abs().mean()))


def terminal_costs_read_policy(probe: Probe) -> bool:
    other = replace(probe, lam=probe.lam.roll(1, 0))
    return any(
        not torch.equal(probe.call(name), other.call(name))
        for name in ("terminal_cost", "principal_terminal_cost")
    )
