"""The two recursions in time: values backward, and the law forward."""

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from stackelberg_mfg.bellman.nodes.space import Array, Transition


def backward(
    step: Transition,
    costs: Tensor,
    terminal: Tensor,
    probabilities: Tensor | None = None,
    entropy: Tensor | None = None,
) -> Tensor:
    """V[n] = cost + E V[n+1], for agents who choose with the given probabilities or, without, at best."""
    own, values = costs.detach().numpy(), np.empty((len(costs) + 1, costs.shape[-1]))
    shares = None if probabilities is None else probabilities.numpy()
    values[-1] = terminal.detach().numpy()
    if step.matrices is not None:
        values[:-1] = own[:, 0]
        _accumulate(step.matrices[::-1], values[::-1])
        return torch.from_numpy(values)[:, None]
    with np.errstate(all="ignore"):
        for date in reversed(range(len(own))):
            q = own[date] + step.expect_on(date, values[date + 1])
            if len(q) == 1:
                values[date] = q[0]
            elif shares is not None:
                values[date] = (shares[date] * q).sum(0)
            else:
                weight = 0.0 if entropy is None else float(entropy[date])
                values[date] = -weight * logsumexp(-q / weight, 0) if weight else np.fmin.reduce(q)
    return torch.from_numpy(values)[:, None]


def forward(step: Transition, probabilities: Tensor, arrivals: Tensor) -> Tensor:
    """m[n+1] = Pᵀm[n] + arrivals[n+1], from m[0] = arrivals[0]. It is the transpose of `backward`."""
    mass, shares = arrivals.detach()[:, 0].numpy().copy(), probabilities.numpy()
    if step.matrices is not None:
        _accumulate(step.matrices.mT, mass)
        return torch.from_numpy(mass)[:, None]
    with np.errstate(all="ignore"):
        for date in range(len(shares)):
            mass[date + 1] += step.carry_on(date, shares[date] * mass[date])
    return torch.from_numpy(mass)[:, None]


def law_of(step: Transition, probabilities: Tensor, initial: Tensor) -> Tensor:
    arrivals = initial.new_zeros(len(probabilities) + 1, 1, len(initial))
    arrivals[0] = initial
    return forward(step, probabilities, arrivals)


@np.errstate(all="ignore")
def _accumulate(matrices: Array, rows: Array) -> None:
    """rows[n+1] += matrices[n] · rows[n], in place, for each type's nodes."""
    by_type = rows.reshape(len(rows), matrices.shape[1], -1).swapaxes(0, 1)
    for own, table in zip(matrices.swapaxes(0, 1), by_type, strict=True):
        for matrix, row, following in zip(own, table, table[1:], strict=False):
            following += matrix.dot(row)
