"""How a game is solved. Free of torch, so that the command line can refuse bad input at once."""

import math
import os
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from stackelberg_mfg.errors import InputError, unknown_name

CHOICES: dict[str, tuple[Any, ...]] = {
    "solver": ("auto", "lagrangian", "penalty", "explicit_payment", "nested", "bellman"),
    "network": ("feedforward", "lstm", "per_step"),
    "policy": ("t", "t_x", "t_mu", "t_x_mu", "constant"),
    "penalty": ("constant", "geometric", "adaptive", "ramp"),
    "penalty_function": ("quadratic", "quadratic_linear"),
    "penalty_curvature": (False, True),
    "penalty_optimizer": ("adam", "gauss_newton"),
    "precision": (32, 64),
    "accelerator": ("cpu", "cuda", "gpu", "auto"),
}
_SMALLEST_INTEGER = {
    "N": 2,
    "populations": 1,
    "steps": 1,
    "seed": 0,
    "width": 1,
    "depth": 1,
    "knots": 4,
    "nu_every": 1,
}

_EVERY = "policy steps initial_policy unique_equilibrium"
_SAMPLING = f"{_EVERY} precision accelerator N populations seed network width"
_SECOND_ORDER = f"{_SAMPLING} knots tolerance"
# Which solver reads which setting. The others only report ν times the penalty, and do not follow it.
SETTINGS_READ_BY = {
    "lagrangian": _SECOND_ORDER.split(),
    "nested": _SECOND_ORDER.split(),
    "explicit_payment": _SECOND_ORDER.split(),
    "bellman": _EVERY.split(),
    "penalty": f"{_SAMPLING} nu depth learning_rate penalty penalty_function penalty_threshold "
    "penalty_curvature penalty_optimizer knots nu_growth nu_every nu_max".split(),
}


@dataclass(frozen=True)
class Settings:
    """Every choice but the game's own parameters. `None` lets the library choose for the game at hand."""

    solver: str = "auto"
    network: str = "feedforward"
    policy: str = "t"
    N: int | None = None
    populations: int | None = None
    steps: int | None = None
    seed: int = 0
    nu: float = 10.0
    width: int | None = None
    precision: int = 32
    accelerator: str = "cpu"

    knots: int = 20
    tolerance: float = 0.007
    depth: int = 2
    learning_rate: float = 0.01
    penalty: str = "constant"
    penalty_function: str = "quadratic"
    penalty_threshold: float = 1.0
    nu_growth: float = 2.0
    nu_every: int = 100
    nu_max: float = 1000.0
    penalty_curvature: bool = False
    penalty_optimizer: str = "adam"

    # Numbers, as nested tuples, or the path of a run's folder.
    initial_policy: Any = None
    unique_equilibrium: bool = True

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
        if self.accelerator == "gpu":
            object.__setattr__(self, "accelerator", "cuda")
        if self.nu_growth < 1:
            raise InputError(f"nu_growth must be at least 1, got {self.nu_growth}.")
        if self.gauss_newton and self.network == "per_step":
            raise InputError(
                "penalty_optimizer=gauss_newton solves for all weights at once, and network=per_step has too "
                "many. Use network=feedforward with knots of at least T/dt, or penalty_optimizer=adam."
            )

    @property
    def gauss_newton(self) -> bool:
        return self.solver == "penalty" and self.penalty_optimizer == "gauss_newton"

    @classmethod
    def from_keywords(cls, **values: Any) -> "Settings":
        """Like the constructor, but a mistyped name is an `InputError` with a suggestion."""
        known = [field.name for field in fields(cls)]
        for name in values:
            if name not in known:
                raise unknown_name("setting", name, known)
        return cls(**values)


def finite_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}.")
    return float(value)


def _checked(name: str, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if name == "initial_policy":
        if isinstance(value, list | tuple):
            return tuple(_checked(name, entry) for entry in value)
        return os.fspath(value) if isinstance(value, str | os.PathLike) else finite_number(name, value)
    if isinstance(getattr(Settings, name), bool):
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, got {value!r}.")
        return value
    if name in CHOICES:
        if value not in CHOICES[name]:
            raise unknown_name(name, value, map(str, CHOICES[name]))
        return CHOICES[name][CHOICES[name].index(value)]
    number = finite_number(name, value)
    if name in _SMALLEST_INTEGER:
        if not number.is_integer() or number < _SMALLEST_INTEGER[name]:
            smallest = _SMALLEST_INTEGER[name]
            raise InputError(f"{name} must be a whole number of at least {smallest}, got {value!r}.")
        return int(value)
    if number <= 0:
        raise InputError(f"{name} must be positive, got {value!r}.")
    return number
