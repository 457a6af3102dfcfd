"""From a network's output to money, and the lump sum at which agents just accept."""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.equations.protocol import Equations


def is_invertible(game: Equations) -> bool:
    return game.defines("inverse_utility") or not game.defines("utility")


def money_and_utility(game: Equations, output: Tensor) -> tuple[Tensor, Tensor]:
    """(ξ, U(ξ)). Payments are learned in units of utility where U can be inverted, and in money otherwise."""
    return (game.inverse_utility(output), output) if is_invertible(game) else (output, game.utility(output))


def binding_shift(game: Equations, output: Tensor, owed: Tensor, mean: Callable[[Tensor], Tensor]) -> Tensor:
    """The c at which the payment for `output` + c is worth `owed` on average, with its gradient.

    A principal never pays more: taking the same utility from everyone saves money and changes no incentive.
    """
    if is_invertible(game):
        return owed - mean(output)
    fixed, shift = output.detach(), output.new_zeros(())
    for _ in range(40):
        with torch.enable_grad():
            paid = (fixed + shift).requires_grad_()
            utility = game.utility(paid)
            slope = mean(torch.autograd.grad(utility.sum(), paid)[0])
        step = (owed.detach() - mean(utility.detach())) / slope
        if not step.abs() > torch.finfo(step.dtype).eps ** 0.6 * (1 + shift.abs()):
            break
        shift = shift + step.clamp(-1 - shift.abs(), 1 + shift.abs())
    return shift + (owed - mean(game.utility(output + shift))) / slope
