"""An answer's queries in the user's terms: times for dates, types by name, played controls, money as paid."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.engine.answer import Answer
from stackelberg_mfg.engine.queries import Paths, Queries, shared_along, to_array
from stackelberg_mfg.engine.score import Array
from stackelberg_mfg.engine.type_results import Labelling
from stackelberg_mfg.equations.discounted import payment_factor
from stackelberg_mfg.equations.payment_bounds import payment_range
from stackelberg_mfg.equations.shared import Shared
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError


class UserQueries:
    """`game` is the user's own. The methods are those of `Solution`."""

    def __init__(self, answer: Answer, game: Any, policy_reads_state: bool) -> None:
        self.answer, self.game, self.policy_reads_state = answer, game, policy_reads_state
        self.labelling = Labelling(answer.game)

    def policy(self, t: Any, x: Any, population: Any, stock: Any, type: Any) -> Array:
        queries = self._facing(stock)
        states = self.labelling.states(x, type, needed=self.policy_reads_state)
        others = self.labelling.population(population)
        return self._over_time(t, x, lambda date: queries.policy(date, states, others))

    def control(self, t: Any, x: Any, population: Any, stock: Any, type: Any) -> Array:
        queries = self._facing(stock)
        states, others = self.labelling.states(x, type), self.labelling.population(population)
        return self._over_time(
            t, x, lambda date: queries.played(date, states, queries.control(date, states, others), others)
        )

    def value(self, t: Any, x: Any, type: Any) -> Array:
        states = self.labelling.states(x, type)
        return self._over_time(t, x, lambda date: self.answer.queries.value(date, states))

    def payment(self, paths: Any, type: Any) -> Array:
        if not self.game.payment:
            raise InputError(f"{name_of(self.game)} has no payment.")
        given = (paths.states, paths.types) if isinstance(paths, Paths) else (paths, type)
        return self.as_paid(to_array(self.answer.queries.payment(self.labelling.states(*given))))

    def as_paid(self, present_value: Array) -> Array:
        """The money that changes hands at T. The clip only removes rounding."""
        paid, bounds = present_value / payment_factor(self.game), payment_range(self.game)
        return paid.clip(*bounds) if bounds else paid

    def simulate(self, agents: int, seed: int) -> Paths:
        paths = self.answer.queries.simulate(agents, seed)
        payment = None if paths.payment is None else self.as_paid(paths.payment)
        return self.labelling.paths(replace(paths, controls=self._played(paths), payment=payment))

    def _played(self, paths: Paths) -> Array:
        if self.answer.queries.controls_are_played:
            return paths.controls
        queries = self.answer.queries.given(shared_along(paths))
        controls = [
            queries.played(date, x, torch.from_numpy(alpha), x if queries.agents_interact else None)
            for date, (x, alpha) in enumerate(zip(paths.states, paths.controls, strict=False))
        ]
        return to_array(torch.stack(controls))

    def _facing(self, stock: Any) -> Queries:
        queries, usual = self.answer.queries, self.answer.score.final_stock
        if stock is None:
            return queries
        if usual is None or not getattr(self.game, "rho", 0):
            raise InputError("`stock` is for a game with a shared stock, which common noise makes random.")
        levels = torch.tensor(np.array(stock, dtype=float)).flatten()
        if levels.shape != usual.shape:
            raise InputError(f"`stock` must hold {len(usual)} number(s), one a stock.")
        return queries.given(Shared(None, levels.expand(self.game.time_steps + 1, 1, 1, -1)))

    def _over_time(self, t: Any, x: Any, query: Callable[[int], Tensor]) -> Array:
        times, queries = np.asarray(t, dtype=float), self.answer.queries
        rows = to_array(torch.stack([query(queries.date(time)) for time in times.ravel()]))
        axes = self.labelling.state_axes(queries.state_axes)
        one_state = rows.shape[1] == 1 and (x is None or np.ndim(x) <= axes)
        return rows.reshape(times.shape + rows.shape[2 if one_state else 1 :])
