"""The principal's search for a bounded payment of the final state, together with her policy.

It has the stages of `PolicySearch`. Participation is kept by an augmented Lagrangian, whose price is zero
where the constraint is slack. A choice's weights always belong to the mesh on which it was solved.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.contract import Contract, Participation
from stackelberg_mfg.bellman.discretisation.base import Solved, Start
from stackelberg_mfg.bellman.nodes.mesh import Mesh
from stackelberg_mfg.bellman.principal.contracts import Contracts
from stackelberg_mfg.bellman.principal.descent import Choice, Descent
from stackelberg_mfg.bellman.principal.local_search import FINE, ROUGH, SCREEN
from stackelberg_mfg.bellman.principal.policy_search import PolicySearch, Stage
from stackelberg_mfg.bellman.principal.progress import Candidate, Progress, kept
from stackelberg_mfg.bellman.principal.wages import Wage, shortfall_of
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError

# The shares of the principal's gain that a descent may leave, in the search and at the end.
_SEARCH_LEAVES, ANSWER_LEAVES = 1e-3, 5e-5
_GRID_CHANGE = 2e-3
# A shortfall below this many units of utility is none.
_ACCEPTED = 5e-6
_MOST_PRICES = 8
_MOST_DESCENTS = 3
# A shortfall of one unit of utility multiplies the price by this, at first.
_STIFFNESS = 4.0
# In units of money for each spread of the state, and in spreads from the mean.
_SLOPES, _THRESHOLDS = (1.0, 4.0, 16.0), (0.0, 1.5)

Descending = Generator[Choice, None, tuple[Choice, float]]


class ContractSearch(PolicySearch):
    def advance(self, progress: Progress) -> Stage:
        self.nodes.forget()
        stages: dict[str, Any] = {"screen": self._screen, "descend": self._descend, "refine": self._refine}
        return stages[progress.stage](progress)

    def chosen(self, best: Candidate | None, progress: Progress) -> Contract:
        if best is None:
            return self.wage.contract
        return self.contracts(best.start.mesh).policy(best.weights)

    @cached_property
    def wage(self) -> Wage:
        return Wage.measure(self.nodes, self.rule or self.policies.policy(self._origin))

    @cached_property
    def _origin(self) -> Tensor:
        return self.zero if self.rule else self.policies.flat(self.scale.origin)

    def contracts(self, mesh: Mesh | None, participation: Participation | None = None) -> Contracts:
        states = self.nodes.game.state_dim
        return Contracts(self.policies, self.rule, self.wage.bounds, states, mesh, participation)

    def priced(self, price: float) -> Participation:
        return Participation(price, _STIFFNESS * max(price, self.wage.price) / self.wage.utility)

    def descent_on(self, contracts: Contracts, progress: Progress, leaves: float) -> Descent:
        unit = contracts.joined(self.zero if self.rule else self.scale.unit, self.wage.money)
        accuracy = FINE if leaves < _SEARCH_LEAVES else ROUGH
        return Descent(
            self.nodes,
            contracts,
            unit,
            accuracy,
            self.nodes.scans_cheaply,
            lambda cost: leaves * progress.gain(cost),
            foresees=False,
        )

    def under(self, contracts: Contracts, weights: Tensor, start: Start, accuracy: float) -> Choice:
        policy = contracts.policy(weights)
        return Choice(weights, self.nodes.solve(policy, start, accuracy, self.nodes.scans_cheaply))

    def _adopted(self, policy: Tensor, solved: Solved) -> Choice:
        """With weights on the mesh that the equilibrium has ended on."""
        assert isinstance(solved.policy, Contract)
        contracts = self.contracts(solved.start.mesh)
        return self.under(contracts, contracts.near(policy, solved.policy.payment), solved.start, ROUGH)

    def _screen(self, progress: Progress) -> Stage:
        wage = self.wage
        flat = self._adopted(self._origin, self.nodes.fit(wage.contract, None, ROUGH, True, 0))
        yield flat
        if not flat.solved.found:
            return replace(progress, stage="done", optima=[kept(flat)])

        def score(policy: Tensor, payment: Callable[[Tensor], Tensor]) -> tuple[float, Tensor, Solved]:
            contract = Contract(self.rule or self.policies.policy(policy), payment)
            solved = self.nodes.roughly(contract, flat.solved.start, SCREEN)
            return wage.with_lump_sum(solved), policy, solved

        scored = []
        for payment in self._ramps_around(flat.solved):
            scored.append(score(self._origin, payment))
            yield flat
        best = min(scored, key=_first)
        ramp = best[2].policy
        assert isinstance(ramp, Contract)
        starts = [best] if self.initial is None else [score(self.initial, ramp.payment), best]
        for ladder in [] if self.rule else self.scale.ladders(self.policies):
            rungs = [best]
            for policy in ladder:
                rungs.append(score(policy, ramp.payment))
                yield flat
                if rungs[-1][0] == math.inf:
                    break
            costs, scored = [*map(_first, rungs), math.inf], scored + rungs[1:]
            starts += [one for i, one in enumerate(rungs[1:], 1) if costs[i - 1] > costs[i] <= costs[i + 1]]
        starts = [one for one in sorted(starts, key=_first) if one[0] < math.inf][: _MOST_DESCENTS - 1]
        pending = [kept(self._adopted(*one[1:])) for one in starts] + [kept(flat)]
        return replace(
            progress,
            stage="descend",
            pending=pending,
            optima=[],
            reference=flat.cost + wage.price * max(shortfall_of(flat.solved), 0.0),
            slight=0.01 * wage.money,
            scored=sum(one[0] < math.inf for one in scored),
        )

    def _ramps_around(self, flat: Solved) -> Iterator[Callable[[Tensor], Tensor]]:
        """Payments that rise or fall along each axis. In a finite game, they single out a state."""
        x, mass, wage = flat.problem.space.x, flat.flow.mass[-1, 0], self.wage
        mean = mass @ x
        spread = (mass @ (x - mean) ** 2).clamp_min(0).sqrt() + 1e-3 * (x.amax(0) - x.amin(0))
        for axis in torch.linspace(0, len(mean) - 1, min(len(mean), 4)).long().tolist():
            for slope in (sign * size for size in _SLOPES for sign in (1, -1)):
                for threshold in _THRESHOLDS if flat.start.mesh else _THRESHOLDS[:1]:
                    centre = mean[axis] + math.copysign(threshold, slope) * spread[axis]
                    rate = slope * wage.money / spread[axis]
                    yield lambda x, a=axis, c=centre, r=rate: (  # type: ignore[misc]
                        (wage.level + r * (x[:, a] - c)).clamp(*wage.bounds)
                    )

    def _descend(self, progress: Progress) -> Stage:
        start, *pending = progress.pending
        price = progress.price if progress.optima else self.wage.price
        choice, price = yield from self._to_the_contract(start, progress, price, 0, _SEARCH_LEAVES)
        optima, shortfall = progress.optima, shortfall_of(choice.solved)
        if choice.solved.found and shortfall <= 0.02 * self.wage.utility:
            found = replace(kept(choice), cost=choice.cost + price * shortfall)
            apart = [one for one in optima if abs(one.cost - found.cost) > 0.01 * progress.gain(found.cost)]
            found = min([found, *(one for one in optima if all(one is not o for o in apart))], key=_cost)
            optima = sorted([found, *apart], key=_cost)
        if not (pending or optima) and choice.solved.found:
            raise self._refusal(shortfall)
        return replace(
            progress,
            stage="descend" if pending else "refine",
            pending=pending,
            optima=optima or ([] if pending else [start]),
            price=price if optima and optima[0].weights is choice.weights else progress.price,
            descents=progress.descents + 1,
            level=1,
        )

    def _refine(self, progress: Progress) -> Stage:
        best, *others = progress.optima
        choice, price = yield from self._to_the_contract(
            best, progress, progress.price, progress.level, ANSWER_LEAVES
        )
        finer = self.nodes.finer(choice.solved, FINE) if choice.solved.found else None
        change = 0.0 if finer is None else math.nan
        if finer is not None and finer.found:
            change = finer.cost - choice.cost + price * (shortfall_of(finer) - shortfall_of(choice.solved))
            change -= _left_to_finer_payments(best, choice)
        coarse = not abs(change) <= _GRID_CHANGE * progress.gain(choice.cost)
        again = coarse and self.nodes.can_refine(choice.solved, progress.level + 1)
        yield choice
        return replace(
            progress,
            stage="refine" if again else "done",
            optima=[kept(choice), *others],
            price=price,
            level=progress.level + again,
            settled=choice.settled,
            grid_change=change,
        )

    def _to_the_contract(
        self, start: Candidate, progress: Progress, price: float, level: int, leaves: float
    ) -> Descending:
        """The bottom of a valley, at its true cost, and the price of participation there."""
        choice = self._refitted(
            self.under(self.contracts(start.start.mesh), start.weights, start.start, ROUGH), level
        )
        yield choice
        terms, before = self.priced(price), math.inf
        for _ in range(_MOST_PRICES):
            mesh = choice.solved.start.mesh
            descent = self.descent_on(contracts := self.contracts(mesh, terms), progress, leaves)
            here = self.under(contracts, choice.weights, choice.solved.start, descent.accuracy)
            bottom = yield from descent.run(here)
            choice = replace(
                bottom, solved=replace(bottom.solved, policy=self.contracts(mesh).policy(bottom.weights))
            )
            if not choice.solved.found:
                break
            price = terms.next_price(shortfall_of(choice.solved))
            # How far the constraint is from holding, or from binding if it has a price.
            miss = abs(price - terms.price) / terms.stiffness
            moved = self._refitted(choice, level)
            same = abs(moved.cost - choice.cost) <= 0.01 * progress.gain(choice.cost)
            near = terms.stiffness * miss**2 <= 10 * leaves * progress.gain(choice.cost)
            settled = same and near and miss <= 0.01 * self.wage.utility
            if settled and (accepted := self._just_accepted(choice, price) if level else choice):
                return accepted, price
            terms = Participation(price, terms.stiffness * (4 if miss > before / 3 else 1))
            choice, before = moved, miss
        return replace(choice, settled=False), price

    def _refitted(self, choice: Choice, level: int) -> Choice:
        """On a mesh of this level that holds the agents, with all their controls tried."""
        solved = self.nodes.fit(choice.solved.policy, choice.solved.start, ROUGH, True, level)
        if solved.start.mesh == choice.solved.start.mesh:
            return replace(choice, solved=solved)
        return self._adopted(self.contracts(choice.solved.start.mesh).parts(choice.weights)[0], solved)

    def _just_accepted(self, choice: Choice, price: float) -> Choice | None:
        """Remove what is left of the shortfall by the weights that no bound holds, which cost its price."""
        contracts, before = self.contracts(choice.solved.start.mesh), shortfall_of(choice.solved)
        policy, paid = contracts.parts(choice.weights)
        free, amount = (paid > contracts.bounds[0]) & (paid < contracts.bounds[1]), before * self.wage.price
        for _ in range(4 if before > 0 or (price and before) else 0):
            weights = contracts.joined(policy, (paid + amount * free).clamp(*contracts.bounds))
            moved = self.under(contracts, weights, choice.solved.start, FINE)
            left = shortfall_of(moved.solved)
            if not (moved.solved.found and left / before < 0.999):
                break
            if abs(left) <= _ACCEPTED * self.wage.utility:
                return replace(moved, settled=choice.settled)
            amount *= before / (before - left)
        slack = -math.inf if price == 0 else -10 * _ACCEPTED * self.wage.utility
        return choice if slack <= before <= _ACCEPTED * self.wage.utility else None

    def _refusal(self, shortfall: float) -> InputError:
        return InputError(
            f"No payment within the payment_bounds of {name_of(self.nodes.game)} makes agents accept: "
            f"under the most generous one found, their cost exceeds kappa by {shortfall:.3g}. Raise the "
            "upper bound or kappa."
        )


def _left_to_finer_payments(coarse: Candidate, fine: Choice) -> float:
    """The best payment may jump, which splines round off at a cost in the square of their spacing."""
    before, now = coarse.start.mesh, fine.solved.start.mesh
    ratio = float((before.cell_size / now.cell_size).mean()) if before and now else 1.0
    return max(coarse.cost - fine.cost, 0.0) / (ratio**2 - 1) if ratio > 1.2 else 0.0


def _first(scored: tuple[float, Tensor, Solved]) -> float:
    return scored[0]


def _cost(candidate: Candidate) -> float:
    return candidate.cost
