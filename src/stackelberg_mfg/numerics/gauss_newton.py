"""A quadratic model of a loss, and its minimiser when some of the weights are bounded."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import lsq_linear
from torch import Tensor


class Box(NamedTuple):
    """Bounds on the last `len(low)` weights. The others are free."""

    low: Tensor
    high: Tensor


class QuadraticModel:
    """gradient·δ + δ·hessian·δ/2, for any gradient."""

    def __init__(self, hessian: Tensor, box: Box | None) -> None:
        # Rounding must not make the matrix indefinite.
        self.root: Tensor = torch.linalg.cholesky(hessian + torch.diag(1e-10 * hessian.diagonal()))
        self.box = box

    def change(self, gradient: Tensor, step: Tensor) -> float:
        return float(gradient @ step + (self.root.T @ step).square().sum() / 2)

    def best_step(self, gradient: Tensor, start: Tensor) -> Tensor:
        """The δ that minimises the model, with start + δ in the box."""
        # The model is |rootᵀδ − target|²/2, up to a constant.
        target = -torch.linalg.solve_triangular(self.root, gradient[:, None], upper=False)
        if self.box is not None:
            # The free weights can cancel all the other rows, which leaves a small bounded problem.
            count = len(self.box.low)
            corner = self.root[-count:, -count:].T.cpu().numpy()
            below, above = ((end - start[-count:]).cpu().numpy() for end in self.box)
            room = below, np.maximum(above, np.nextafter(below, np.inf))
            best = lsq_linear(corner, target[-count:, 0].cpu().numpy(), room, method="bvls").x
            target[-count:, 0] = torch.from_numpy(corner @ best).to(target)
        step: Tensor = torch.linalg.solve_triangular(self.root.T, target, upper=True)
        return step[:, 0]
