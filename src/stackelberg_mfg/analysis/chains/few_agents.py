"""Finitely many agents who jump among the states, play the mean field's control, and make up the crowd."""

import torch
from torch import Tensor

from stackelberg_mfg.analysis.chains.deviation import Deviation
from stackelberg_mfg.analysis.chains.jumping import Jumping
from stackelberg_mfg.analysis.chains.play import Play
from stackelberg_mfg.analysis.finding import Crowd
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.analysis.wage import flat_wage
from stackelberg_mfg.engine.noise import seed_of
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.equations.payment_bounds import payment_range

# Populations are as many as these numbers of table entries allow.
_COST_ENTRIES, _DEVIATION_ENTRIES = 4e6, 3e7
_FEWEST, _MOST = 64, 4096


class FewOnChain:
    def __init__(self, subject: Subject) -> None:
        self.play = play = Play(subject)
        self.jumping = Jumping(play, seed_of(subject.settings.seed, "analysis"))
        self.deviation = Deviation(self.jumping)
        # What she pays for one more unit of the agents' cost.
        self.wage = self.price = 0.0
        if play.game.payment and not payment_range(play.game):
            self.wage, higher = (float(flat_wage(play.game, torch.tensor(c).double())) for c in (0, 1))
            self.price = higher - self.wage
        with torch.enable_grad():
            shares = play.flow.probabilities.clone().requires_grad_()
            outcome = play.outcome(play.flow.controls, shares, play.policy)
            total = outcome.principal + self.price * outcome.agents
            by_share, *by_mass = torch.autograd.grad(total, [shares, *outcome.masses], materialize_grads=True)
        # Her cost's slopes in the mean field, which price the luck of a population.
        self.by_choice = (by_share / play.flow.mass[:-1].clamp_min(1e-9)).nan_to_num(0, 0, 0)
        self.by_state = torch.stack(by_mass).nan_to_num(0, 0, 0)

    @torch.no_grad()
    def among(self, agents: int) -> Crowd:
        play, states = self.play, len(self.play.chain.x)
        entries = play.flow.probabilities[..., 0].numel() * (states + len(play.chain.origins))
        cost = Estimate.of(
            self._principal_costs(agents, min(max(int(_COST_ENTRIES / entries), _FEWEST), _MOST))
        )
        populations = min(int(_DEVIATION_ENTRIES / self.deviation.entries), _MOST)
        if populations < max(_FEWEST, 8 * states):
            return Crowd(
                cost, obstacle=f"her strategy would read the shares of {states} states, which are too many"
            )
        return Crowd(cost, self.deviation.gain(agents, populations))

    def _principal_costs(self, agents: int, populations: int) -> Tensor:
        """One for each population, less its luck: the surprises of its draws, which have mean zero."""
        play, jumping = self.play, self.jumping
        counts, own = jumping.start(agents, populations), play.problem.own_controls(play.flow)
        total = (agents * play.chain.initial - counts) @ self.by_state[0]
        for date, shares in enumerate(play.flow.probabilities):
            chosen, dates = jumping.choose(date, counts), slice(date, date + 1)
            facing = jumping.facing(date, counts, jumping.efforts(date, chosen))
            alpha = (own[dates] if len(own) > 1 else own)[:, None]
            (cost,), (motion,) = facing.stage(alpha, dates, populations)
            cost = self.price * cost + facing.principal_stage(alpha, dates, populations)[0]
            chances = jumping.chances(motion)
            step = jumping.move(chosen, chances)
            total += torch.where(chosen > 0, chosen * cost, 0).sum((1, 2))
            total -= ((chosen - counts[:, None] * shares) * self.by_choice[date]).sum((1, 2))
            total -= (step.arrived - jumping.arrivals(chosen, chosen[..., None] * chances)) @ self.by_state[
                date + 1
            ]
            counts = step.arrived
        facing = jumping.facing(play.dates, counts, 0 * counts[..., None])
        terminal = (self.price * facing.terminal(axes=5) + facing.principal_terminal(axes=5))[0, :, 0]
        total += torch.where(counts > 0, counts * terminal, 0).sum(1)
        return total / agents + self.wage
