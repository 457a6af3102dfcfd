"""A ridge penalty on the leader's entries, which keeps them from fitting the sample's noise.

Centered anew at each search's end, it becomes a proximal term, and its bias fades from search to search.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from stackelberg_mfg.numerics.evaluation import Evaluation, Layout


@dataclass
class Ridge:
    """weight · (x − center)ᵀ Q (x − center) / 2, where an evaluation's `ridge` is Q·x."""

    weight: float = 0.0
    # The center, and Q times it. None is zero.
    center: tuple[Tensor, Tensor] | None = None
    # Where ever larger entries keep gaining a little, the center must stay.
    stays: bool = False

    def calibrate(self, curvature: float) -> None:
        """The first positive curvature of the leader's cost gives the penalty that cost's units."""
        self.weight = self.weight or max(curvature, 0.0)

    def recenter(self, evaluation: Evaluation, layout: Layout) -> None:
        if evaluation.ridge is not None and not self.stays:
            self.center = layout.leader(evaluation.point), evaluation.ridge

    def apply(self, evaluation: Evaluation, layout: Layout) -> Evaluation:
        if evaluation.ridge is None:
            return evaluation
        center, at_center = self.center or (0, 0)
        pull = self.weight * (evaluation.ridge - at_center)
        value = evaluation.value + float(pull @ (layout.leader(evaluation.point) - center)) / 2
        gradient = torch.cat([layout.leader(evaluation.gradient) + pull, layout.inner(evaluation.gradient)])
        return replace(evaluation, value=value, gradient=gradient)

    def bias(self, evaluation: Evaluation) -> float:
        """About how much farther the leader would go if the center followed her."""
        if evaluation.ridge is None or self.stays:
            return 0.0
        _, at_center = self.center or (0, 0)
        return evaluation.leader_metric.dual_norm(evaluation.ridge - at_center)
