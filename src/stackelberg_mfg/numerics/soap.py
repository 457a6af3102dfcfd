"""SOAP: Adam in the eigenbasis of each weight matrix's gradient covariances.

On small regressions it reaches errors that Adam needs many times as many steps for.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.95
_MEMORY = 0.99
_STEPS_PER_BASIS = 20


class Soap:
    def __init__(self, weights: Iterable[Tensor]) -> None:
        self.matrices = [_Matrix(weight) for weight in weights]
        self.steps = 0

    @torch.no_grad()
    def step(self, gradients: Iterable[Tensor], rate: float) -> None:
        self.steps += 1
        rate *= (1 - _MEMORY**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        for matrix, gradient in zip(self.matrices, gradients, strict=True):
            matrix.step(gradient.reshape(matrix.weight.shape), rate)
            if self.steps % _STEPS_PER_BASIS == 0:
                matrix.update_bases()


class _Matrix:
    def __init__(self, weight: Tensor) -> None:
        self.weight = weight.detach().view(len(weight), -1)
        self.mean, self.square = torch.zeros_like(self.weight), torch.zeros_like(self.weight)
        self.left, self.right = (torch.eye(size).to(weight) for size in self.weight.shape)
        self.rows, self.columns = 0 * self.left, 0 * self.right

    def step(self, gradient: Tensor, rate: float) -> None:
        self.rows.addmm_(gradient, gradient.T, beta=_MEMORY)
        self.columns.addmm_(gradient.T, gradient, beta=_MEMORY)
        rotated = self.left.T @ gradient @ self.right
        self.mean.lerp_(rotated, 1 - _MOMENTUM)
        self.square.lerp_(rotated * rotated, 1 - _MEMORY)
        move = self.left @ (self.mean / (self.square.sqrt() + 1e-9))
        self.weight.addmm_(move, self.right.T, alpha=-rate)

    def update_bases(self) -> None:
        left, right = (
            torch.linalg.eigh(form.double().nan_to_num(0, 0, 0)).eigenvectors.to(form)
            for form in (self.rows, self.columns)
        )
        turn_left, turn_right = left.T @ self.left, self.right.T @ right
        self.mean = turn_left @ self.mean @ turn_right
        self.square = turn_left**2 @ self.square @ turn_right**2
        self.left, self.right = left, right
