"""Theorems 2 to 4 compare the penalized costs of one fixed control, so they are measured without training."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from stackelberg_mfg.equations.hamiltonian import per_agent
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.models import SystemicRisk
from stackelberg_mfg.reporting.figures import Array
from stackelberg_mfg.studies.penalized_optimum import outcome

NU = 10.0


@dataclass(frozen=True)
class Control:
    """β = (λ, z, y0). `at(t, x)` gives λ and σ⁻¹z, each shaped like x."""

    at: Callable[[float, Tensor], tuple[Tensor, Tensor]]
    initial_value: float


@dataclass(frozen=True)
class Gaps:
    """A distance between two costs for each value of a key, with its standard error."""

    values: Array
    gap: Array
    stderr: Array


def penalized_costs(game: SystemicRisk, control: Control, dw: Tensor) -> Array:
    """J + ν E[R²] in each population, by Euler's scheme on increments (dates, populations, agents, 1)."""
    dt = game.T / len(dw)
    volatility = dw.new_full((1, 1), game.sigma * math.sqrt(dt))
    x = centre = torch.full_like(dw[0], game.x0)
    y, cost = control.initial_value, dw.new_zeros(())
    for n, increment in enumerate(dw):
        t, mu = dw.new_tensor(n * dt), Population(x)
        lam, p = control.at(n * dt, x)
        alpha = game.minimiser(t, x, p, mu, lam)
        cost = cost + game.principal_running_cost(t, x, alpha, mu, lam) * dt
        y = y - game.running_cost(t, x, alpha, mu, lam) * dt + game.sigma * (p * increment).sum(-1)
        centre = x + game.drift(t, x, alpha, mu, lam) * dt
        x = centre + game.sigma * increment
    mu = Population(x, last_step=lambda: (centre, volatility))
    cost = cost + per_agent(game.principal_terminal_cost(x, mu, lam), x)
    return np.asarray((cost + NU * (y - game.terminal_cost(x, mu, lam)) ** 2).mean(-1))


def against_population(game: SystemicRisk, sizes: Sequence[int], agents: int, seed: int) -> tuple[Gaps, Gaps]:
    """The distance from the mean field cost: of the expected cost, and of one population's (RMS).

    The control is the mean field equilibrium at the regulator's aim. Each size shares out `agents` agents.
    """
    zero = np.zeros(game.time_steps)
    limit = outcome(game, zero + game.lambda_aim, zero, zero)
    control = _linear(game, lambda t: limit.slope[round(t / game.dt)], float(limit.initial_value))
    generator = torch.Generator().manual_seed(seed)
    errors = []
    for size in sizes:
        populations = max(1, min(agents, 2**15) // size)
        batches = range(math.ceil(agents / (size * populations)))
        noises = (_increments(game, game.time_steps, populations, size, generator) for _ in batches)
        costs = np.concatenate([penalized_costs(game, control, dw) for dw in noises])
        errors.append(costs - (limit.principal_cost + NU * limit.floor))
    return _mean_gaps(sizes, errors), _rms_gaps(sizes, errors)


def against_time_step(game: SystemicRisk, dates: Sequence[int], batches: int, seed: int) -> Gaps:
    """The distance from the cost on a grid 16 times finer than the finest, on the same Brownian paths.

    The control is the equilibrium at the regulator's aim in continuous time. Populations hold 64 agents.
    """
    control, fine = continuous_equilibrium(game), 16 * max(dates)
    generator = torch.Generator().manual_seed(seed)
    errors = []
    for _ in range(batches):
        dw = _increments(game, fine, 64, 64, generator)
        costs = [penalized_costs(game, control, dw.reshape(n, -1, *dw.shape[1:]).sum(1)) for n in dates]
        errors.append(costs - penalized_costs(game, control, dw))
    return _mean_gaps([game.T / n for n in dates], list(np.hstack(errors)))


def against_width(game: SystemicRisk, widths: Sequence[int], draws: int, seed: int) -> Gaps:
    """The distance between the costs of a control and of its fit by networks: RMS over `draws` fits.

    One neuron could fit the equilibrium, which is linear, so the control is a nonlinear perturbation of it.
    """
    linear = continuous_equilibrium(game)

    def perturbed(t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        saturated = torch.tanh((1 + t) * (x - game.x0))
        lam, p = linear.at(t, game.x0 + saturated / (1 + t))
        return lam + 0.2 * saturated, p

    control = Control(perturbed, linear.initial_value)
    generator = torch.Generator().manual_seed(seed)
    dw = _increments(game, game.time_steps, 16, 256, generator)
    cost = penalized_costs(game, control, dw).mean()

    def error(width: int) -> float:
        return float(penalized_costs(game, _fit(game, control, width, generator), dw).mean() - cost)

    return _rms_gaps(widths, [np.array([error(width) for _ in range(draws)]) for width in widths])


def continuous_equilibrium(game: SystemicRisk) -> Control:
    """Under λ = aim, a bank's value is η(t)(x − X̄)²/2 + r(t), where η solves a Riccati equation."""

    def derivative(t: float, state: Array) -> list[float]:
        eta, lam = state[0], game.lambda_aim
        return [eta**2 + 2 * (game.a + lam) * eta + lam**2 - game.epsilon, -(game.sigma**2) * eta / 2]

    path = solve_ivp(derivative, (game.T, 0), [game.c, 0], dense_output=True, rtol=1e-10, atol=1e-12).sol
    return _linear(game, lambda t: path(t)[0], float(path(0)[1]))


def _linear(game: SystemicRisk, slope: Callable[[float], float], initial_value: float) -> Control:
    def at(t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(x, game.lambda_aim), float(slope(t)) * (x - game.x0)

    return Control(at, initial_value)


def _fit(game: SystemicRisk, control: Control, width: int, generator: torch.Generator) -> Control:
    """The theorem's networks: one for each date, with one hidden layer and a periodic activation.

    The hidden layer is drawn at random and the output layer is a least-squares fit, so the best network of
    that width can only do better.
    """
    frequency = 3 * torch.randn(width, generator=generator, dtype=torch.float64)
    phase = 2 * math.pi * torch.rand(width, generator=generator, dtype=torch.float64)

    def features(x: Tensor) -> Tensor:
        return torch.cat([torch.sin(frequency * x + phase), torch.ones_like(x)], -1)

    grid = game.x0 + torch.linspace(-4, 4, 401, dtype=torch.float64)[:, None]
    weight = torch.exp(-((grid - game.x0) ** 2))
    # Small singular values are dropped, which keeps the networks' Lipschitz constants moderate.
    projection = torch.linalg.pinv(weight * features(grid), rtol=1e-7)

    def at(t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        outputs = features(x) @ (projection @ (weight * torch.cat(control.at(t, grid), -1)))
        return outputs[..., :1], outputs[..., 1:]

    return Control(at, control.initial_value)


def _increments(
    game: SystemicRisk, dates: int, populations: int, agents: int, generator: torch.Generator
) -> Tensor:
    normals = torch.randn(dates, populations, agents, 1, generator=generator, dtype=torch.float32)
    return normals.double().mul_(math.sqrt(game.T / dates))


def _mean_gaps(values: Sequence[float], errors: Sequence[Array]) -> Gaps:
    stderr = [error.std(ddof=1) / math.sqrt(len(error)) for error in errors]
    return Gaps(np.array(values, dtype=float), np.abs([error.mean() for error in errors]), np.array(stderr))


def _rms_gaps(values: Sequence[float], errors: Sequence[Array]) -> Gaps:
    squares = _mean_gaps(values, [error**2 for error in errors])
    rms = np.sqrt(squares.gap)
    return Gaps(squares.values, rms, squares.stderr / (2 * rms))
