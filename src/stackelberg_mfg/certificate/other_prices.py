"""Other prices that clear a date's markets, where no grid can hold the game.

A simulation follows one price from date to date, so no push of the population would come upon another.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.certificate.sketch import Subject
from stackelberg_mfg.certificate.tolerances import IMBALANCE
from stackelberg_mfg.engine.market import Market
from stackelberg_mfg.engine.noise import Size, seed_of
from stackelberg_mfg.engine.price_scale import DISTANT_PRICES
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.errors import InputError

_AGENTS = 64
# Controls that differ by less than this share of their size are the same.
_SAME = 0.05


class _FromAfar(Market):
    """Each date's search starts at a multiple of the last price, shifted by some units."""

    def __init__(self, market: Market, factor: float, shift: float) -> None:
        super().__init__(market.game, market.scale)
        self.factor, self.shift = factor, shift

    def first_guess(self, x: Tensor, last: Population) -> Tensor:
        return self.factor * super().first_guess(x, last) + self.shift * self.scale.unit


@torch.no_grad()
def other_prices(subject: Subject) -> str | None:
    """A sentence on the first that is found, under which agents with the answer's costates act otherwise."""
    engine, strategy = subject.engine, subject.strategy
    if engine.market is None:
        return None
    noise = engine.draw(Size(_AGENTS), seed_of(subject.seed, "stationarity", 101))
    home, elsewhere = engine.rollout(strategy, noise), copy.copy(engine)
    for factor, shift in DISTANT_PRICES:
        elsewhere.market = _FromAfar(engine.market, factor, shift)
        try:
            other = elsewhere.rollout(strategy, noise)
        except InputError:
            continue
        gaps = (other.controls - home.controls).flatten(1).abs().mean(1)
        apart = gaps > _SAME * (home.controls.abs().mean() + 1e-2)
        if apart.any() and other.market_imbalance() <= IMBALANCE:
            date = int(apart.long().argmax())
            own, rival = (_listed(one.shared.price, date) for one in (home, other))
            return (
                f"More than one price clears the market at t = {date * engine.dt:g}: the reported {own}, and "
                f"{rival}."
            )
    return None


def _listed(prices: Any, date: int) -> str:
    return " / ".join(f"{price:.3g}" for price in prices[date, 0, 0].tolist())
