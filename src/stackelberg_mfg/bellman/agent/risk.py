"""What a risk-sensitive agent's problem has beyond her values: the law that she fears, and her whole cost."""

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.control_problem import ControlProblem
from stackelberg_mfg.bellman.agent.passes import backward, forward, law_of
from stackelberg_mfg.equations.risk import aversion_of

# The feared law's tails need not be held as far out as the population's.
_FEARED_TAILS = 0.03
# Where the largest shocks have more of the tilted law than this, larger ones would count too.
_FARTHEST_SHARE = 3e-3


class Fears:
    """Of agents who play `controls` with these `probabilities`."""

    def __init__(self, problem: ControlProblem, controls: Tensor, probabilities: Tensor) -> None:
        self.problem, self.probabilities = problem, probabilities.detach()
        (self.cost, self.motion), self.terminal = problem.stage(controls.detach()), problem.terminal()
        self.step = problem.space.transition(self.motion.detach())
        self.values = backward(self.step, self.cost, self.terminal, self.probabilities)
        self.tilted = self.step.tilted(self.values[1:])

    def certainty_equivalent(self) -> Tensor:
        """Before X₀ is drawn. By the envelope theorem, its gradient is that of her mean cost under the
        tilted law, as if her controls stayed."""
        space, aversion = self.problem.space, aversion_of(self.problem.game)
        exponents = (aversion * self.values[0, 0]).masked_fill(space.initial == 0, -torch.inf)
        start = space.initial * (exponents - exponents.max()).exp()
        mass = law_of(self.tilted, self.probabilities, start / start.sum())
        running = self.cost + space.by_node(self.step.costate(self.values[1:]) * self.motion)
        mean = (mass[:-1] * self.probabilities * running).sum() + (mass[-1:] * self.terminal).sum()
        return (exponents.max() + start.sum().log()) / aversion + (mean - mean.detach())

    def reach(self, mass: Tensor) -> Tensor:
        """The population's law, and a little of where its members fear to go. A grid must hold both."""
        return mass + _FEARED_TAILS * self._feared(mass).nan_to_num(0, 0, 0)

    def is_unbounded(self, mass: Tensor) -> bool:
        return not self.tilted.farthest_share(self._feared(mass)[:-1] * self.probabilities) <= _FARTHEST_SHARE

    def _feared(self, mass: Tensor) -> Tensor:
        return forward(self.tilted, self.probabilities, mass) / torch.arange(1, len(mass) + 1)[:, None, None]
