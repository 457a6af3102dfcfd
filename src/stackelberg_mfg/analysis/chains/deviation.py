"""What one of finitely many agents gains by watching the others, and by minding her own effect on them.

The others' path is sampled, and her own is summed over exactly. She moves the others, so each of her states
is weighed by the likelihood of their jumps. Her strategy comes from backward induction, with her cost to go
regressed on the others' shares. It is fitted on half of the populations and scored on the other half.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from stackelberg_mfg.analysis.chains.jumping import Jumping
from stackelberg_mfg.engine.score import Estimate

# She tries controls this many units to each side of the recommended one.
_OFFSETS = 0.5 ** torch.arange(1, 13, dtype=torch.float64)


class _Date(NamedTuple):
    """Tables by (populations, her options, her states). `belief` is her law, given the others' path."""

    others: Tensor
    belief: Tensor
    cost: Tensor
    motion: Tensor
    likelihood: Tensor


class Deviation:
    def __init__(self, jumping: Jumping) -> None:
        self.jumping, self.play, self.chain = jumping, jumping.play, jumping.chain
        flow, controls = self.play.flow, self.play.problem.controls
        # The equilibrium's own choices come first.
        self.options, self.choices = flow.controls, flow.controls.shape[1]
        if self.chain.actions is None:
            steps = (torch.cat([_OFFSETS, -_OFFSETS])[:, None, None] * torch.diag(controls.unit)).flatten(
                0, 1
            )
            self.options = torch.cat([flow.controls, controls.clamp(flow.mean_controls + steps[:, None])], 1)

    @property
    def entries(self) -> int:
        """How many numbers the tables of one population take."""
        states, options = len(self.chain.x), self.options.shape[1]
        options *= 1 + self.choices * self.play.problem.reads_controls
        return self.play.dates * states * options * (states + len(self.chain.origins))

    def gain(self, agents: int, populations: int) -> Estimate:
        play, chain = self.play, self.chain
        dates, terminal = self._sample(agents, populations)
        usual = play.problem.values(play.flow, play.policy)
        usual = usual - (usual * play.flow.mass).sum(-1, keepdim=True)
        kept = best = terminal - play.earnings[-1]
        for date, tables in reversed(list(enumerate(dates))):
            # Likelihood ratios have mean one, so they need only weigh what was not foreseen.
            foreseen = usual[date + 1] + ((kept - usual[date + 1]) * play.flow.mass[date + 1]).sum(-1).mean()
            known = tables.cost - play.earnings[date] + chain.estimate(tables.motion, foreseen)
            q_kept, q_best = (
                known + tables.likelihood * chain.estimate(tables.motion, ahead - foreseen)
                for ahead in (kept, best)
            )
            entropy = play.entropy[date]
            kept = _value(q_kept[:, : self.choices], play.flow.probabilities[date], entropy)
            best = _value(q_best, self._strategy(tables, q_best - q_best[:, :1], entropy), entropy)
        gain = Estimate.of((kept - best)[:, 0] @ chain.initial)
        return Estimate(max(gain.value, 0.0), gain.stderr)

    def _strategy(self, tables: _Date, q: Tensor, entropy: float) -> Tensor:
        """The probability of each option, by a fit to the other half of the populations."""
        crowd = (tables.others - tables.others.mean(0)) / (tables.others.std(0) + 1e-9)
        features = torch.cat([torch.ones_like(crowd[:, :1]), crowd], 1)
        halves, weights, targets = (table.chunk(2) for table in (features, tables.belief + 1e-6, q))
        fits = []
        for own, other in ((0, 1), (1, 0)):
            weighted = halves[other].T * (weights[other] / weights[other].sum(0)).T[:, None]
            ridge = torch.diag(1e-3 * (torch.arange(features.shape[1]) > 0))
            fit = torch.linalg.solve(
                weighted @ halves[other] + ridge, weighted @ targets[other].permute(2, 0, 1)
            )
            fits.append((halves[own] @ fit).permute(1, 2, 0))
        fitted = torch.cat(fits)
        if entropy:
            return (-fitted / entropy).softmax(1)
        return torch.zeros_like(q).scatter(1, fitted.argmin(1, keepdim=True), 1.0)

    def _sample(self, agents: int, populations: int) -> tuple[list[_Date], Tensor]:
        jumping, play, chain = self.jumping, self.play, self.chain
        others, belief = jumping.start(agents - 1, populations), chain.initial.expand(populations, -1)
        dates, each = [], torch.arange(populations)
        for date in range(play.dates):
            chosen = jumping.choose(date, others)
            cost, motion, chances = self._tables(date, others, chosen)
            occupation = belief[:, None] * play.flow.probabilities[date]
            # Where she is and what she does is drawn from the belief, which gives the others their true law.
            drawn = jumping.multinomial(torch.ones(populations), occupation.flatten(1)).argmax(1)
            choice, state = drawn // len(chain.x), drawn % len(chain.x)
            step = jumping.move(chosen, chances[each, choice.clamp_max(chances.shape[1] - 1), state])
            logs = torch.xlogy(step.exits[:, None, None], chances).sum((-3, -2, -1))
            likelihood = (logs - logs.amax((1, 2), keepdim=True)).exp()
            own = likelihood[:, : self.choices]
            likelihood = likelihood / (occupation * own).sum((1, 2), keepdim=True)
            dates.append(_Date(others, belief, cost, motion, likelihood))
            occupation = occupation * likelihood[:, : self.choices]
            flux = chain.like_motion(occupation) * motion[:, : self.choices]
            others, belief = step.arrived, (occupation.sum(1) + chain.net_inflow(flux.sum(1))).clamp_min(0)
        everyone = (others[:, None] + chain.x).flatten(0, 1)
        terminal = jumping.facing(play.dates, everyone, 0 * everyone[..., None]).terminal(axes=5)
        return dates, terminal.reshape(populations, len(chain.x), -1).diagonal(dim1=1, dim2=2)[:, None]

    def _tables(self, date: int, others: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each of her options and states: her cost and motion, and the chances of the others' exits.

        Those have an axis of options only if agents read each other's controls.
        """
        jumping, chain, options = self.jumping, self.chain, self.options[date]
        everyone, efforts = (others[:, None] + chain.x).flatten(0, 1), jumping.efforts(date, chosen)[:, None]
        groups = options.split(1) if self.play.problem.reads_controls else (options,)
        costs, motions, chances = [], [], []
        for group in groups:
            facing = jumping.facing(date, everyone, (efforts + chain.x[..., None] * group[0]).flatten(0, 1))
            alpha = group if len(groups) == 1 else torch.cat([options[: self.choices], group])
            cost, motion = facing.stage(alpha[None, None], slice(date, date + 1), len(everyone))
            cost, motion = (table[0].unflatten(0, (len(others), -1)) for table in (cost, motion))
            chances.append(jumping.chances(motion[:, :, : self.choices]))
            costs.append(cost[:, :, -len(group) :].diagonal(dim1=1, dim2=3))
            jumps = torch.arange(len(chain.origins))
            motions.append(motion[:, chain.origins, -len(group) :, jumps].permute(1, 2, 0))
        cost, motion = torch.cat(costs, 1), torch.cat(motions, 1)
        usable = chain.possible(motion) & cost.isfinite()
        cost, motion = (
            torch.where(usable, cost, cost[:, :1]),
            torch.where(chain.like_motion(usable), motion, motion[:, :1]),
        )
        return cost, motion, torch.stack(chances, 1)


def _value(q: Tensor, shares: Tensor, entropy: float) -> Tensor:
    return (shares * (q + entropy * shares.clamp_min(1e-300).log())).sum(-2, keepdim=True)
