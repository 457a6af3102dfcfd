"""A strategy's own weights on fewer dates, where the first steps of a search cost a third as much."""

import math
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.lagrangian import Lagrangian
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.networks.replayed import nearest_rows
from stackelberg_mfg.numerics.evaluation import Evaluation
from stackelberg_mfg.numerics.refinement import Refinement
from stackelberg_mfg.numerics.search import Search

# The dates that steps are taken on. "refined" is the first step on the game's own after coarse ones.
Grid = Literal["coarse", "refined", "fine"]

_MOST_COARSE_STEPS = 120
# The agents' relative error, on the game's own dates, beyond which a coarse answer is no start.
_MISLEADING_ERROR = 0.3
# After coarse steps, the search on the fixed sample only has to get near enough for fresh ones.
_REFINED_TOLERANCE = 0.03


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


def misleads(grid: Grid, refinement: Refinement, lagrangian: Lagrangian, evaluation: Evaluation) -> bool:
    """Whether the search is in trouble on the coarse grid, or has left it far from an equilibrium."""
    search = refinement.search
    if grid == "coarse":
        return search.inner.stalled or search.region.failures > 0 or refinement.step >= _MOST_COARSE_STEPS
    if not evaluation.finite or lagrangian.multiplier is None:
        return not evaluation.finite
    return lagrangian.agents_step(evaluation)[1] > _MISLEADING_ERROR * float(search.inner.scale[0])


def refine(search: Search) -> None:
    """Let it go on with the game's own dates. The curvature that it has learned still holds."""
    search.tolerance, search.inner.noise_floor = _REFINED_TOLERANCE, 0 * search.inner.noise_floor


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
