"""The penalty function P, and the weight ν that it gets at each step."""

from collections.abc import Callable, Sequence
from statistics import fmean

import torch
from torch import Tensor

from stackelberg_mfg.settings import Settings


def penalty_function(settings: Settings) -> Callable[[Tensor], Tensor] | None:
    """None stands for the square. The paper's other choice is x² up to a threshold C, and C|x| beyond."""
    if settings.penalty_function == "quadratic":
        return None
    threshold = settings.penalty_threshold
    return lambda residual: residual.abs() * torch.clamp(residual.abs(), max=threshold)


def next_nu(settings: Settings, history: Sequence[dict[str, float]]) -> float:
    """ν for the coming step. It changes every `nu_every` steps at most, and never passes `nu_max`.

    `geometric` always raises it then. `adaptive` does so only if the residual has not halved since the
    period before.
    """
    if not history:
        return settings.nu
    nu, period = history[-1]["nu"], settings.nu_every
    if settings.penalty == "constant" or len(history) % period:
        return nu
    if settings.penalty == "adaptive":
        residuals = [row["terminal_residual"] for row in history[-2 * period :]]
        if len(residuals) == period or fmean(residuals[period:]) < fmean(residuals[:period]) / 2:
            return nu
    return max(nu, min(nu * settings.nu_growth, settings.nu_max))
