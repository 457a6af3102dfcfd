"""What cannot be done with some kinds of noise, as far as that shows only in the equations."""

from contextlib import suppress
from dataclasses import replace

import torch

from stackelberg_mfg.equations.state_bounds import absorbs
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.probe import ParticleProbe
from stackelberg_mfg.settings import Settings


def check_noise(diffusion: Diffusion, settings: Settings) -> None:
    game, name = diffusion.game, name_of(diffusion.game)
    if diffusion.hessian and game.defines("minimiser"):
        raise InputError(
            f"{name}.volatility reads the control, so the best control depends on the value's curvature, "
            "which `minimiser` is not given. Leave that method out to have the control found numerically."
        )
    if settings.solver == "bellman":
        return
    if diffusion.hessian and game.rho > 0:
        raise InputError(
            f"{name} cannot combine a `volatility` that reads the control with common noise. The control "
            "would then also hedge the population's moves, for which the costate has no term."
        )
    if diffusion.aversion and (diffusion.hessian or absorbs(game)):
        feature = "a `volatility` that reads the control" if diffusion.hessian else "Absorbing `state_bounds`"
        raise InputError(f"{name} cannot combine `risk` with {feature}. No solver prices such a risk.")
    if equation := _jumps_on_a_clip(diffusion):
        raise InputError(
            f"{name}.{equation} jumps on a bound that clips, where the networks' derivatives cannot see it. "
            "Use torch.sigmoid, Absorbing bounds or solver=bellman."
        )
    if absorbs(game) and game.payment and settings.network == "lstm":
        raise InputError(
            f"{name} absorbs agents, so its payment cannot read the path. Use network=feedforward."
        )
    if (game.payment or settings.solver == "penalty") and diffusion.noiseless_effort:
        fault = f"In {name} the control moves the state in a direction that has no noise"
        if game.payment:
            raise InputError(
                f"{fault}. The principal would see the effort itself, and could dictate it, so `payment` "
                "needs noise wherever effort acts."
            )
        raise InputError(f"{fault}, where the loss of solver=penalty is blind. Use solver=lagrangian.")


@torch.no_grad()
def _jumps_on_a_clip(diffusion: Diffusion) -> str | None:
    """An equation that changes far more over the last bit of the way to a bound than over the bit before."""
    walls = diffusion.walls
    if walls is None or walls.bounds.absorbing:
        return None
    # Faulty equations are left to the checks.
    with suppress(Exception):
        probe = ParticleProbe.draw(diffusion, 3, walls.faces, 8)
        on = walls.on_faces(probe.x)
        near = walls.inside(on)
        probes = [replace(probe, x=x, law=x) for x in (on, near, 2 * near - on)]
        for name in probe.equations():
            there, before, earlier = (one.call(name) for one in probes)
            usual = 50 * (before - earlier).abs() + 1e-2 * before.abs().mean()
            if ((there - before).abs() > usual + 1e-3 * there.abs().mean()).any():
                return name
    return None
