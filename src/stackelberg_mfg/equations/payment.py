"""From a network's output to money, and the lump sum at which agents just accept."""

from collections.abc import Callable

import torch
from torch import Tensor

from stackelberg_mfg.equations.protocol import Equations
from stackelberg_mfg.numerics import shards

# How much more utility everyone should get, given what each gets.
Lacking = Callable[[Tensor], Tensor]


def is_invertible(game: Equations) -> bool:
    return game.defines("inverse_utility") or not game.defines("utility")


def linear_price(game: Equations, utility: Tensor) -> Tensor:
    """What more utility costs in a game that defines none. Discounting makes that differ from one."""
    return game.inverse_utility(utility) - game.inverse_utility(utility.new_zeros(()))


def risk_tolerance(game: Equations, like: Tensor) -> Tensor:
    """Over how much utility its price changes by its own size, from 0.1 to 30. Shaped (1,)."""
    step = 0.05
    below, at, above = game.inverse_utility(like.new_tensor([[-step, 0, step]]))[0]
    tolerance = step * (above - below) / 2 / (above - 2 * at + below)
    return tolerance.abs().nan_to_num(1).clamp(0.1, 30)[None]


class Payment:
    """One without bounds. It is learned in units of utility where U can be inverted, and else in money."""

    bounded = False

    def __init__(self, game: Equations) -> None:
        self.game = game

    def money_and_utility(self, output: Tensor) -> tuple[Tensor, Tensor]:
        game = self.game
        return (
            (game.inverse_utility(output), output) if is_invertible(game) else (output, game.utility(output))
        )

    def due(self, owed: Tensor, rent: Tensor | float) -> Tensor:
        """The mean utility to pay. Taking the same from everyone changes no incentive, so it is no more."""
        return owed

    def shift(self, output: Tensor, lacking: Lacking) -> Tensor:
        """The c, with its gradient, at which nothing is `lacking` in the utility of `output` + c."""
        if is_invertible(self.game):
            return lacking(output)
        shift = output.new_zeros(())
        for _ in range(40):
            gap, slope = self._gap_and_slope(output, shift, lacking)
            step = gap / slope
            if not step.abs() > torch.finfo(step.dtype).eps ** 0.6 * (1 + shift.abs()):
                break
            shift = shift + step.clamp(-1 - shift.abs(), 1 + shift.abs())
        return shift + self._gap(output + shift, lacking) / slope

    def _gap(self, output: Tensor, lacking: Lacking) -> Tensor:
        return lacking(self.money_and_utility(output)[1])

    @torch.enable_grad()
    def _gap_and_slope(self, output: Tensor, shift: Tensor, lacking: Lacking) -> tuple[Tensor, Tensor]:
        """What is lacking, and how fast the shift makes up for it, as constants."""
        shift = shift.detach().requires_grad_()
        gap = self._gap(output.detach() + shift, lacking)
        return gap.detach(), -shards.average(torch.autograd.grad(gap, shift)[0])
