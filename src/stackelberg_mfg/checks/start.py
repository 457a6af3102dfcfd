"""The population must start within the bounds on its state. A tail beyond them is put on the bound."""

from typing import Any

import torch

from stackelberg_mfg.equations.global_generator import global_generator_seeded
from stackelberg_mfg.equations.state_bounds import StateBounds
from stackelberg_mfg.equations.view import name_of
from stackelberg_mfg.errors import InputError


def check_start(game: Any) -> None:
    like = game._like
    if (bounds := StateBounds.of(game, like)) is None:
        return
    normal = torch.randn(1, 1024, game.state_dim, generator=torch.Generator().manual_seed(0)).to(like)
    with global_generator_seeded(0, like):
        x = game.initial_state(torch.cat([normal, -normal], 1))
    advice = "Change x0, x0_std or initial_state, or move the bounds."
    if bounds.absorbed(x).all():
        raise InputError(f"All of {name_of(game)}'s agents start absorbed by its state_bounds. {advice}")
    if (beyond := float((x != bounds.clamp(x)).double().mean(1).max())) > 0.5:
        raise InputError(f"{beyond:.0%} of {name_of(game)}'s agents start beyond its state_bounds. {advice}")
