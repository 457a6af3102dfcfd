"""The penalty function P, and the weight ν that it gets at each step."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean

import torch
from torch import Tensor

from stackelberg_mfg.settings import Settings

# A ramp starts at this ν, and takes this share of the steps.
_RAMP_START, RAMP_SHARE = 10.0, 0.5


def penalty_function(settings: Settings) -> Callable[[Tensor], Tensor] | None:
    """None stands for the square. The paper's other choice is x² up to a threshold C, and C|x| beyond."""
    if settings.penalty_function == "quadratic":
        return None
    threshold = settings.penalty_threshold
    return lambda residual: residual.abs() * torch.clamp(residual.abs(), max=threshold)


def next_nu(settings: Settings, history: Sequence[dict[str, float]]) -> float:
    """ν for the coming step.

    `ramp` rises to `nu` in the first half of the steps. The others start there. `geometric` raises
    it every `nu_every` steps, up to `nu_max`, and `adaptive` only if the residual has not halved meanwhile.
    """
    if settings.penalty == "ramp":
        # It rises late, as far moves are cheap only while ν is small.
        still_to_rise = max(1 - (len(history) / math.ceil(RAMP_SHARE * (settings.steps or 1))) ** 3, 0)
        return settings.nu * math.pow(min(_RAMP_START / settings.nu, 1), still_to_rise)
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
