"""What the networks cannot do with some kinds of noise."""

from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.settings import Settings


def check_noise(diffusion: Diffusion, settings: Settings) -> None:
    game = diffusion.game
    if (game.payment or settings.solver == "penalty") and diffusion.noiseless_effort:
        fault = f"In {name_of(game)} the control moves the state in a direction that has no noise"
        if game.payment:
            raise InputError(
                f"{fault}. The principal would see the effort itself, and could dictate it, so `payment` "
                "needs noise wherever effort acts."
            )
        raise InputError(f"{fault}, where the loss of solver=penalty is blind. Use solver=lagrangian.")
