"""Results of a game with types, in the user's terms: states without their labels, and curves by type."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stackelberg_mfg.engine.queries import Paths, state_indices, state_rows, to_array
from stackelberg_mfg.engine.score import Array, Curves
from stackelberg_mfg.equations.typed import TypedDiffusion, typed
from stackelberg_mfg.equations.view import as_written, name_of
from stackelberg_mfg.errors import InputError


def with_type_curves(
    curves: Curves, game: Any, mass: Tensor, x: Tensor, alpha: Tensor, values: Tensor
) -> Curves:
    """Adds each type's means. Tables are shaped (dates or 1, rows, components), and `mass` weighs rows."""
    view = typed(game)
    if view is None:
        return curves
    weights = mass.double() * torch.eye(view.count).to(mass)[view.labels(x)]
    weights = (weights / weights.sum(1, keepdim=True)).mT
    overall = np.stack([curves[f"mean_state_{index}"] for index in range(view.state_dim)], -1)
    own = {f"mean_state_{index}": column for index, column in enumerate(own_states(game, overall).T)}
    curves = {
        name: own.get(name, column) for name, column in curves.items() if name in own or "state" not in name
    }
    means = view.own_states(weights @ x.double()), weights @ alpha.double(), weights @ values.double()
    for label, (state, control, value) in enumerate(zip(*(mean.unbind(1) for mean in means), strict=True)):
        columns = {f"mean_state_{index}": column for index, column in enumerate(state.T)}
        columns |= {f"mean_control_{index}": column for index, column in enumerate(control.T)}
        columns["mean_value"] = value[:, 0]
        curves |= {f"{name}_type_{label}": to_array(column) for name, column in columns.items()}
    return curves


def own_states(game: Any, mean: Array) -> Array:
    """A mean state as the user wrote it."""
    view = typed(game)
    return mean if view is None else to_array(view.own_states(torch.from_numpy(mean)))


class Labelling:
    """Between the states that a user names, each with a type, and the engine's."""

    def __init__(self, game: Any) -> None:
        self.view, self.name = typed(game), name_of(game)
        self.diffusion = isinstance(self.view, TypedDiffusion)

    def state_axes(self, engines: int) -> int:
        """How many axes one of the user's states has, given that of the engine's."""
        return int(self.view.own_dim > 1) if self.view and self.diffusion else engines

    def states(self, x: Any, type: Any, needed: bool = True) -> Any:
        """`type` is a name or a number, or one of those for each state. If not `needed`, it may be None."""
        view = self.view
        if view is None:
            if type is not None:
                raise InputError(f"{self.name} has no types of agent, so leave `type` out.")
            return x
        if type is None and needed:
            raise InputError(
                f"This depends on the agent's type: pass type=, one of {list(view.agent_types.names)}."
            )
        given = np.asarray(0 if type is None else type, dtype=object)
        labels = np.array([view.agent_types.index(one) for one in given.ravel()]).reshape(given.shape)
        if x is None and (self.diffusion or not needed):
            return None
        try:
            if not self.diffusion:
                return state_indices(x, as_written(view).states).numpy() + view.own_dim * labels
            rows = state_rows(x, view.own_dim, torch.empty(0, dtype=torch.float64)).detach().numpy()
            leading = np.shape(x)[:-1] if view.own_dim > 1 or np.shape(x)[-1:] == (1,) else np.shape(x)
            column = np.broadcast_to(labels, leading).reshape(-1, 1)
        except InputError:
            raise
        except ValueError:
            raise InputError(f"type must be one type, or one for each state, got {given.shape}.") from None
        return np.concatenate([rows, column], 1).reshape(*leading, -1)

    def population(self, others: Any) -> Any:
        """From a list with each type's states."""
        if self.view is None or others is None or not self.diffusion:
            return others
        if not isinstance(others, list | tuple) or len(others) != self.view.count:
            raise InputError(
                f"population must be a list with the states of each of the {self.view.count} types."
            )
        parts = (self.states(x, label) for label, x in enumerate(others))
        return np.concatenate([part.reshape(-1, self.view.state_dim) for part in parts])

    def paths(self, paths: Paths) -> Paths:
        """From the engine's to the user's."""
        if self.view is None:
            return paths
        if self.diffusion:
            types, states = paths.states[0, :, -1].round().astype(np.int64), paths.states[..., :-1].copy()
        else:
            types, states = paths.states[0] // self.view.own_dim, paths.states % self.view.own_dim
        return replace(paths, states=states, types=types)
