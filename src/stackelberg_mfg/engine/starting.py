"""Start a policy's network at a given table."""

import torch
from torch import Tensor

from stackelberg_mfg.equations.bounds import Bounds
from stackelberg_mfg.networks.encoders import DeepEncoder
from stackelberg_mfg.networks.network import Network


@torch.no_grad()
def start_at(policy: Network, table: Tensor, bounds: Bounds | None) -> None:
    """Fit the last layer to `table` (dates + 1, components), the same for every state and population."""
    basis, encoder = policy.basis.to("cpu", torch.float64), policy.encoder
    if isinstance(encoder, DeepEncoder):
        # Here time enters through the hidden layers.
        encode = encoder.begin(torch.clone)
        features = torch.stack([encode(date, encoder.origin)[0, :, 0] for date in range(len(basis))])
        design = (basis[:, :, None] * features.to(basis)[:, None]).flatten(1)
        policy.weight.copy_(_least_squares(design, table, 1e-4).view_as(policy.weight))
        return
    # λ(T) counts only if it has a weight of its own.
    dates = len(basis) - basis[-1].equal(basis[-2])
    levels = _least_squares(basis[:dates], table[:dates], 1e-10).to(policy.weight)
    levels = levels if bounds is None else levels.clamp(*bounds)
    policy.weight[:, : 1 if encoder else None] = levels[:, None]


def _least_squares(design: Tensor, target: Tensor, ridge: float) -> Tensor:
    gram = design.T @ design + ridge * torch.eye(design.shape[1], dtype=design.dtype)
    solution: Tensor = torch.linalg.solve(gram, design.T @ target.to(design))
    return solution
