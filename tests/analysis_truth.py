"""What the analysis should find, by linear algebra and by enumeration. Nothing here simulates."""

import itertools

import numpy as np
import torch

from stackelberg_mfg import DiscreteGame
from stackelberg_mfg.exact import emissions_tax, exact_solution


def exact_slopes(game, names):
    """Central differences of exact optima, entry by entry."""
    values = game.parameter_values()

    def slope(name, index):
        costs = []
        for change in (1e-4, -1e-4):
            moved = np.array(values[name], dtype=float)
            moved[index] += change
            dates = {"dt": float(moved) / game.time_steps} if name == "T" else {}
            costs.append(exact_solution(type(game)(**values | {name: moved.tolist()} | dates)).principal_cost)
        return (costs[0] - costs[1]) / 2e-4

    shapes = {name: np.shape(values[name]) for name in names}
    return {
        name: np.reshape([slope(name, i) for i in np.ndindex(shape)], shape) for name, shape in shapes.items()
    }


def best_flat_tax(game):
    """The level and its cost, which is a parabola in the level."""
    costs = [emissions_tax.response(game, level).principal_cost for level in (0, 1, 2)]
    parabola = np.polynomial.Polynomial.fit([0, 1, 2], costs, 2)
    (level,) = parabola.deriv().roots()
    return level, parabola(level)


def producers_loss(game, tax):
    """Their cost in equilibrium, and what cooperation saves. It changes only the path of their mean."""
    equilibrium, dates, dt = emissions_tax.response(game, tax), game.time_steps, game.dt
    lag = np.subtract.outer(np.arange(dates), np.arange(dates)) - 1
    decay = 1 - game.delta * dt
    reach, free = dt * np.where(lag >= 0, decay ** lag.clip(0), 0), game.x0 * decay ** np.arange(dates)
    hessian = dt * (game.k * np.eye(dates) + (game.q + 2 * game.impact) * reach.T @ reach)
    mean = free + reach @ equilibrium.mean_control
    marginal = tax - game.price + (game.q + 2 * game.impact) * mean
    slope = dt * (game.k * equilibrium.mean_control + reach.T @ marginal)
    return equilibrium.mean_value[0], slope @ np.linalg.solve(hessian, slope) / 2


def finite_producers(game, tax, agents):
    """The principal's cost; and one producer's gain if she watches the others' mean, and if she does not."""
    limit = emissions_tax.response(game, tax)
    cost = limit.principal_cost + game.damage / 2 * limit.variance[:-1].sum() * game.dt / agents
    return cost, *(_gain(game, tax, agents, limit, watches) for watches in (True, False))


def _gain(game, tax, agents, limit, watches):
    """Riccati's recursion in (her state, the others' mean less its expectation, 1)."""
    dt, others = game.dt, (agents - 1) / agents
    spread = np.diag([1, watches / (agents - 1), 0])
    kept, best, total = np.zeros((3, 3)), np.zeros((3, 3)), 0.0
    for n in reversed(range(game.time_steps)):
        total += game.sigma**2 * dt * np.trace(spread @ (kept - best))
        decay = 1 - game.delta * dt
        move, push = np.diag([decay, decay + limit.feedback[n] * dt, 1]), np.array([dt, 0, 0])
        cost = np.zeros((3, 3))
        charge = tax[n] - game.price + game.impact * others * limit.mean[n]
        cost[0] = game.q / 2 + game.impact / agents, game.impact * others, charge
        cost = (cost + cost.T) / 2 * dt

        def value(ahead, rule, cost=cost, move=move, push=push):
            closed = move + np.outer(push, rule)
            return cost + game.k / 2 * dt * np.outer(rule, rule) + closed.T @ ahead @ closed

        usual = np.array([limit.feedback[n], 0, limit.mean_control[n] - limit.feedback[n] * limit.mean[n]])
        kept = value(kept, usual)
        best = value(best, -push @ best @ move / (game.k / 2 * dt + push @ best @ push))
    start = np.array([game.x0, 0, 1])
    return total + np.trace((np.outer(start, start) + game.x0_std**2 * spread) @ (kept - best))


class Contagion(DiscreteGame, policy="constant"):
    """Going out pays, the more the fewer do, and spreads an illness. The policy is a fee for it."""

    states, actions = ("well", "ill"), ("home", "out")
    p0 = (0.7, 0.3)
    horizon = 3
    spread = 0.9
    pain = 2.0
    crowding = 0.8
    entropy = 0.2
    policy_bounds = (0.0, 2.0)

    def transition(self, t, x, alpha, mu, lam):
        return {("well", "ill"): self.spread * alpha[..., 1] * mu.mean[..., 1], ("ill", "well"): 0.3}

    def running_cost(self, t, x, alpha, mu, lam):
        return self.pain * x[..., 1] + alpha[..., 1] * (
            lam[..., 0] - 1 + self.crowding * mu.control_mean[..., 1]
        )

    def terminal_cost(self, x, mu, lam):
        return x[..., 1] * (1 + mu.mean[..., 1])

    def principal_running_cost(self, t, x, alpha, mu, lam):
        return 3 * mu.mean[..., 1] ** 2 + 0.3 * lam[..., 0] ** 2 + 0.2 * mu.control_mean[..., 0] ** 2


def few_in_contagion(game, fee, goes_out, agents):
    """The principal's cost and one agent's gain, by backward induction over everyone's states and actions."""
    profiles = np.array(list(itertools.product((0, 1), repeat=agents)))
    ill = profiles.mean(1)
    kept = best = profiles[:, 0] * (1 + ill)
    principal = np.zeros(len(profiles))

    def law(chances):
        return np.where(profiles, chances[..., None, :], 1 - chances[..., None, :])

    for n in reversed(range(game.horizon)):
        x, a, out = profiles[:, None], profiles[None], profiles.mean(1)[None]
        step = law(np.where(x, 0.7, game.spread * a * ill[:, None, None])).prod(-1)
        choices = law(goes_out[n][profiles])
        cost = game.pain * x[..., 0] + a[..., 0] * (fee - 1 + game.crowding * out)
        hers = 3 * ill[:, None] ** 2 + 0.3 * fee**2 + 0.2 * (1 - out) ** 2
        principal = (choices.prod(-1) * (hers + step @ principal)).sum(1)
        kept = (choices.prod(-1) * (cost + game.entropy * np.log(choices[..., 0]) + step @ kept)).sum(1)
        q = (choices[..., 1:].prod(-1) * (cost + step @ best)).reshape(len(profiles), 2, -1).sum(-1)
        best = -game.entropy * np.log(np.exp(-q / game.entropy).sum(1))
    start = law(np.full(agents, float(game.p0[1]))).prod(-1)
    return start @ principal, start @ (kept - best)


def cooperative_contagion(game, fee):
    """The agents' least mean cost, over the chances of going out, from a plain recursion."""
    logits = torch.zeros(game.horizon, 2, dtype=torch.float64, requires_grad=True)
    search = torch.optim.LBFGS([logits], max_iter=200, line_search_fn="strong_wolfe")

    def cost():
        search.zero_grad()
        ill, total = float(game.p0[1]), 0.0
        for chance in logits.sigmoid():
            out = (1 - ill) * chance[0] + ill * chance[1]
            entropy = chance * chance.log() + (1 - chance) * (1 - chance).log()
            total += game.pain * ill + out * (fee - 1 + game.crowding * out)
            total += game.entropy * ((1 - ill) * entropy[0] + ill * entropy[1])
            ill = 0.7 * ill + game.spread * chance[0] * ill * (1 - ill)
        total = total + ill * (1 + ill)
        total.backward()
        return total.detach()

    search.step(cost)
    return float(cost())
