"""Differentiable reductions over a population that is split among the ranks of torch.distributed.

Every rank computes the same global loss. Each reduction sums in both directions, so the average of the
ranks' gradients is the gradient of that loss.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_sharded: ContextVar[bool] = ContextVar("sharded", default=False)


@contextmanager
def sharded() -> Iterator[None]:
    """Split the populations simulated in this block, if a process group exists."""
    token = _sharded.set(dist.is_available() and dist.is_initialized())
    try:
        yield
    finally:
        _sharded.reset(token)


@contextmanager
def whole() -> Iterator[None]:
    """Within `sharded`, have every rank simulate whole populations."""
    token = _sharded.set(False)
    try:
        yield
    finally:
        _sharded.reset(token)


def world_size() -> int:
    return dist.get_world_size() if _sharded.get() else 1


def own_share(tensor: Tensor) -> Tensor:
    """This rank's agents. They are dealt in turn, so any leading run of agents is split evenly too."""
    return tensor[..., dist.get_rank() :: world_size(), :] if world_size() > 1 else tensor


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Sum.forward(ctx, gradient)


def average(tensor: Tensor) -> Tensor:
    """The average over the ranks."""
    if world_size() == 1:
        return tensor
    total: Tensor = _Sum.apply(tensor)  # type: ignore[no-untyped-call]
    return total / world_size()


def gather(tensor: Tensor) -> Tensor:
    """The agents of all ranks, in the order in which they were dealt."""
    size = world_size()
    if size == 1:
        return tensor
    slots = [tensor * (size if rank == dist.get_rank() else 0) for rank in range(size)]
    return average(torch.stack(slots, -2).flatten(-3, -2))


def average_gradients(parameters: Iterable[Tensor]) -> None:
    for parameter in parameters:
        if parameter.grad is not None:
            parameter.grad = average(parameter.grad)
