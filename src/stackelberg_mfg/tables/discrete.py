"""A discrete game before training: what it may ask for, and whether its transition is a law."""

from dataclasses import replace

import torch
from torch import Tensor

from stackelberg_mfg.equations.jumps import with_row_for_each_state
from stackelberg_mfg.equations.rates import refuse_impossible_rates
from stackelberg_mfg.equations.rescaled import Rescaled
from stackelberg_mfg.equations.typed import typed
from stackelberg_mfg.equations.typed_states import TypedStates
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError
from stackelberg_mfg.settings import Settings
from stackelberg_mfg.tables.engine import ChainEngine
from stackelberg_mfg.tables.probe import ActionProbe

# The transition is tried on as many dates at once as keep its tensors about this large.
_MOST_NUMBERS = 2_000_000


class DiscreteEngine(ChainEngine):
    """Only dynamic programming solves such a game, so this engine simulates nothing."""

    def probe(self, dates: int, populations: int, agents: int) -> ActionProbe:
        return ActionProbe.draw(self, dates, populations, agents)

    def check_settings(self, settings: Settings) -> None:
        if settings.solver != "bellman":
            raise InputError(
                f"solver={settings.solver} needs a continuous control, but {name_of(self.game)} is a "
                "DiscreteGame. Use solver=bellman, which is the default."
            )

    def check_dynamics(self) -> None:
        """Every action in every state, facing a population that is close to the initial one."""
        dates = max(1, min(self.dates, _MOST_NUMBERS // self.game.state_dim**2))
        probe = self.probe(dates, 1, 1)
        probe = replace(probe, law=probe.law.lerp(self.p0[:, None], 1 - 1e-3))
        names: tuple[str, ...] = self.game.actions  # type: ignore[attr-defined]
        for name, action in zip(names, torch.eye(len(names)).to(self.like), strict=True):
            playing = replace(probe, alpha=action.expand_as(probe.alpha))
            try:
                self._refuse_other_than_law(playing)
                refuse_impossible_rates(self.game, playing.jumps(playing.alpha))
            except InputError as error:
                raise InputError(f"{probe.label('transition')}, under the action '{name}': {error}") from None

    def _refuse_other_than_law(self, probe: ActionProbe) -> None:
        lam = with_row_for_each_state(probe.lam, probe.x)
        transition = self.game.transition  # type: ignore[attr-defined]
        if isinstance(view := typed(self.game), TypedStates):
            transition = view.transition_as_written
            lam = self.game.units.policy.to_user(lam).to(lam) if isinstance(self.game, Rescaled) else lam
        law = transition(probe.t, probe.x, probe.alpha, probe.population(), lam)
        if not isinstance(law, Tensor):
            return
        totals = law.sum(-1).expand(probe.x.shape[:-1]).flatten()
        worst = int((totals - 1).abs().argmax())
        if not (totals[worst] - 1).abs() < 1e-5:
            state = self.game.states[worst % self.game.state_dim]
            raise InputError(
                f"The law of the next state must sum to one over its last axis, but from '{state}' it sums "
                f"to {totals[worst]:.6g}. Include the probability of staying."
            )
