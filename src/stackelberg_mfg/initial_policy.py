"""The policy from which the principal's search starts, in any of the forms that a user may give it."""

import csv
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stackelberg_mfg.engine.rule import as_rule
from stackelberg_mfg.errors import InputError


def initial_table(given: Any, game: Any) -> list[list[float]]:
    """A row for each date, T included. A policy that reads the state is averaged over the agents."""
    engine = game.engine()
    if isinstance(given, str | PathLike) or hasattr(given, "curves"):
        given = _resampled(
            given.curves if hasattr(given, "curves") else _stored_curves(Path(given).expanduser()), game
        )
    try:
        rule = as_rule(given, engine)
    except InputError as error:
        raise InputError(f"initial_policy: {error}") from None
    if callable(rule):
        probe = replace(engine.probe(game.time_steps + 1, 1, 64), t=engine.times)
        mu = probe.population(controls=False)
        rule = mu.average(rule(probe.t, probe.x, mu).expand(*probe.x.shape[:-1], -1))[:, 0, 0]
    return rule.tolist()


def _stored_curves(folder: Path) -> dict[str, Any]:
    """Only curves.csv is read, so the folder need not be trusted, and may be of another game."""
    try:
        with (folder / "curves.csv").open(encoding="utf-8-sig", newline="") as file:
            header, *rows = (row for row in csv.reader(file) if row)
        return dict(zip(header, np.array(rows, dtype=float).T, strict=True))
    except OSError:
        raise InputError(
            f"initial_policy: {folder} is not the folder of a finished run: it has no curves.csv."
        ) from None
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"initial_policy: {folder / 'curves.csv'} is not as a run wrote it: {error}"
        ) from None


def _resampled(curves: dict[str, Any], game: Any) -> torch.Tensor:
    columns = [column for name, column in curves.items() if name.startswith("policy_")]
    if len(columns) != game.policy_dim or "t" not in curves:
        raise InputError(
            f"initial_policy has {len(columns)} components, and this game's policy {game.policy_dim}."
        )
    times = np.arange(game.time_steps + 1) * game.dt
    table = torch.tensor(np.stack([np.interp(times, curves["t"], column) for column in columns], 1))
    bounds = game.engine().policy_bounds
    return table if bounds is None else table.clamp(*(end.cpu().double() for end in bounds))
