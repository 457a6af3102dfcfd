"""Bounds on the control that read the state, as constant bounds on another variable.

Between two finite bounds the engine chooses the share u of the way from low to high, and at one bound the
distance from it. Every derivative of the bounds is then one of the equations', which engines already follow.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import as_bounds, inside
from stackelberg_mfg.equations.declarations import declares
from stackelberg_mfg.equations.population import Population, StateShares
from stackelberg_mfg.equations.shared import at_start
from stackelberg_mfg.equations.signatures import SIGNATURES
from stackelberg_mfg.equations.state_bounds import zero_if_absorbed
from stackelberg_mfg.equations.view import View, as_written, name_of
from stackelberg_mfg.errors import InputError

_FORM = "must return (low, high), each None, a number, or a tensor shaped like alpha"


def has_moving_bounds(game: Any) -> bool:
    return declares(as_written(game), "control_bounds")


def played(game: Any, t: Tensor, x: Tensor, alpha: Tensor, mu: Population, lam: Tensor) -> Tensor:
    """The game's own control, for the one that an engine chose."""
    return zero_if_absorbed(game, x, game.played(t, x, alpha, mu, lam) if has_moving_bounds(game) else alpha)


class WithinBounds(View):
    """Where high falls below low, the control is low."""

    def __getattr__(self, name: str) -> Any:
        member = super().__getattr__(name)
        reads_control = SIGNATURES.get(name) == SIGNATURES["drift"] and callable(member)
        return self._of_share(member) if reads_control else member

    @property
    def control_bounds(self) -> tuple[Tensor, Tensor]:
        has_low, has_high = self._finite_ends
        return torch.where(has_low, 0, -torch.inf), torch.where(has_high, has_low.float(), torch.inf)

    def played(self, t: Tensor, x: Tensor, u: Tensor, mu: Population, lam: Tensor) -> Tensor:
        start, span = self._range(t, x, mu, lam)
        return start + span * u

    def idle(self, t: Tensor, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        """The u that comes nearest to doing nothing."""
        return self._share(x.new_zeros(()), t, x, mu, lam).clamp(*(end.to(x) for end in self.control_bounds))

    def minimiser(self, t: Tensor, x: Tensor, p: Tensor, mu: Population, lam: Tensor) -> Any:
        alpha = self._game.minimiser(t, x, p, self._as_played(t, mu, lam), lam)
        return self._share(alpha, t, x, mu, lam) if isinstance(alpha, Tensor) else alpha

    def stock_drift(self, t: Tensor, mu: Population, lam: Tensor) -> Any:
        return self._game.stock_drift(t, self._as_played(t, mu, lam), lam)

    def _of_share(self, equation: Callable[..., Any]) -> Callable[..., Any]:
        def call(t: Tensor, x: Tensor, u: Tensor, mu: Population, lam: Tensor) -> Any:
            alpha = self.played(t, x, u, mu, lam)
            everyone = x is mu._all_states and u is mu._all_controls
            return equation(
                t, x, alpha, mu._with_controls(alpha) if everyone else self._as_played(t, mu, lam), lam
            )

        return call

    def _as_played(self, t: Tensor, mu: Population, lam: Tensor) -> Population:
        if mu._all_controls is None:
            return mu
        if lam.shape[-2] not in (1, mu._all_states.shape[-2]):
            # This λ is not the members' own. Their controls are unknown only if the bounds read it.
            lam = lam[..., :1, :] * torch.nan
        return mu._with_controls(self.played(t, mu._all_states, mu._all_controls, mu, lam))

    def _share(self, alpha: Tensor, t: Tensor, x: Tensor, mu: Population, lam: Tensor) -> Tensor:
        start, span = self._range(t, x, mu, lam)
        return torch.where(span > 0, alpha - start, 0) / torch.where(span > 0, span, 1)

    def _range(self, t: Tensor, x: Tensor, mu: Population, lam: Tensor) -> tuple[Tensor, Tensor]:
        """α = start + span × u."""
        has_low, has_high = (has.to(x.device) for has in self._finite_ends)
        low, high = self._ends(t, x, mu, lam)
        low, high = torch.where(has_low, low, 0), torch.where(has_high, high, 0)
        return torch.where(has_low, low, high), torch.where(has_low & has_high, (high - low).clamp_min(0), 1)

    def _ends(self, t: Tensor, x: Tensor, mu: Population, lam: Tensor) -> tuple[Tensor, Tensor]:
        def tensor(end: Any, open_end: float) -> Tensor:
            if isinstance(end, list | tuple):
                parts = torch.broadcast_tensors(x[..., :1], *(tensor(entry, open_end) for entry in end))
                return torch.cat(parts[1:], -1)
            end = torch.as_tensor(open_end if end is None else end, dtype=x.dtype, device=x.device)
            return end[..., None] if end.ndim == x.ndim - 1 > 1 else end

        low, high = self._game.control_bounds(t, x, mu._with_controls(None), lam)
        return tensor(low, -torch.inf), tensor(high, torch.inf)

    @cached_property
    @torch.no_grad()
    def _finite_ends(self) -> tuple[Tensor, Tensor]:
        """For each component of the control, as found at the start."""
        game, where = self._game, f"{name_of(self)}.control_bounds"
        x, mu = start_of(game)
        zero = x.new_zeros(game.policy_dim)
        lam = inside(as_bounds("policy_bounds", game.policy_bounds, game.policy_dim, x), zero)
        shape = (*x.shape[:-1], game.control_dim)
        mu = at_start(game, x, mu, lam[None, None])
        try:
            low, high = (
                end.expand(shape) for end in self._ends(x.new_zeros(1, 1, 1), x, mu, lam[None, None])
            )
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        except Exception as error:
            raise InputError(f"{where} {_FORM}. It failed with {type(error).__name__}: {error}") from error
        if not (low <= high).any(1).all() or (low + high.clamp_max(0)).isnan().any():
            raise InputError(f"{where} must give numbers with low ≤ high at the initial states.")
        finite = torch.stack([low[0], high[0]]).isfinite().cpu()
        if (finite.any(1) != finite.all(1)).any():
            raise InputError(f"{where} has an end that is infinite in some states only. Use a large number.")
        return finite[0, 0], finite[1, 0]


def start_of(game: Any) -> tuple[Tensor, Population]:
    """A few agents at time 0."""
    like = game._like
    if game._dynamics == "diffusion":
        x = game.initial_state(torch.linspace(-2, 2, 8).to(like).view(1, -1, 1).repeat(1, 1, game.state_dim))
        return x, Population(x)
    x = torch.eye(game.state_dim).to(like)[None]
    return x, StateShares(x, None, torch.as_tensor(game.p0).to(like).view(1, -1, 1))
