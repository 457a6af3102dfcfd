"""A payment that is the same for everyone."""

import torch
from torch import Tensor

from stackelberg_mfg.analysis.finding import NotApplicable
from stackelberg_mfg.equations.declarations import declared
from stackelberg_mfg.equations.payment import Payment
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.protocol import Equations
from stackelberg_mfg.equations.typed import typed


def flat_wage(game: Equations, cost: Tensor) -> Tensor:
    """What the principal pays so that agents with this cost just accept, with its gradient."""
    if typed(game):
        raise NotApplicable("each type must accept its own payment, so there is no one flat wage")
    terms, nothing = Payment(game), torch.zeros_like(cost)
    shift = terms.shift(nothing, lambda utility: cost - game.kappa - utility)
    return terms.money_and_utility(shift)[0]


def is_topped_up(game: Equations) -> bool:
    """Whether one lump sum can make the agents of a changed game just accept again."""
    return game.payment and not (payment_range(game) or declared(game, "types") or declared(game, "risk"))


def require_within_bounds(game: Equations, wage: Tensor) -> None:
    if (bounds := payment_range(game)) and not bounds[0] <= wage <= bounds[1]:
        raise NotApplicable("the flat wage of the first best lies outside payment_bounds")
