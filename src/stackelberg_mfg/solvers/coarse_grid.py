"""A strategy's own weights on fewer dates, where the first steps of a search cost a third as much."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.networks.replayed import nearest_rows


class CoarseGrid(NamedTuple):
    """`strategy` shares its weights with the one on the game's own dates."""

    engine: Engine
    strategy: Strategy

    @staticmethod
    def dates(architecture: Architecture) -> int:
        return math.ceil(time_basis.DATES_PER_SPLINE * architecture.knots)

    @classmethod
    def pays(cls, engine: Engine, architecture: Architecture) -> bool:
        splines = architecture.network != "per_step"
        return engine.smooth_in_dt and splines and engine.dates >= 2 * cls.dates(architecture)

    @classmethod
    def of(
        cls, engine: Engine, fine: Strategy, architecture: Architecture, seed: int, terminal_policy: bool
    ) -> Self:
        """`fine` was built with this architecture and seed."""
        coarse, rule = engine.on_dates(cls.dates(architecture)), fine.rule
        if isinstance(rule, Tensor):
            rule = rule[nearest_rows(len(rule), engine.dates, coarse.dates)]
        strategy = coarse.new_strategy(architecture, seed, fine.explicit, rule, terminal_policy)
        strategy.binds_participation = fine.binds_participation
        for name, network in strategy.named_children():
            network.weight = getattr(fine, name).weight
        copy_input_scales(fine, strategy)
        return cls(coarse, strategy)


def copy_input_scales(source: Strategy, target: Strategy) -> None:
    """Between time grids, with variances linear in time."""
    for name, network in target.named_children():
        if isinstance(own := network.encoder, FixedEncoder):
            other = getattr(source, name).encoder
            variance = other.inverse_spread.flatten(1).T[None] ** -2
            variance = torch.nn.functional.interpolate(
                variance, len(own.inverse_spread), mode="linear", align_corners=True
            )
            own.inverse_spread = variance[0].T.rsqrt().reshape(own.inverse_spread.shape)
            own.anchor(other.origin if other.anchored else None)
