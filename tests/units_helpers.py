"""Any game, written again in other units. It shares no code with the library's own rescaling."""

import copy
from dataclasses import dataclass
from types import SimpleNamespace

import torch

import stackelberg_mfg as smfg


@dataclass(frozen=True)
class Change:
    """Each pair is (origin, unit): new = origin + unit × old. The control goes with the state."""

    state: tuple = (0.0, 1.0)
    policy: tuple = (0.0, 1.0)
    agent: tuple = (0.0, 1.0)
    principal: tuple = (0.0, 1.0)


def forth(values, pair):
    return pair[0] + pair[1] * values


def back(values, pair):
    return (values - pair[0]) / pair[1]


def in_other_units(game, change):
    """A cost's origin is a rate, so her total moves by T times it. A payment needs a utility
    unless both costs have one unit."""
    finite, old = isinstance(game, smfg.FiniteGame), copy.deepcopy(game).double()
    state, control = ((0.0, 1.0) if finite else change.state), (0.0, change.state[1])
    money, utility = change.principal[1], change.agent[1]

    def crowd(mu, controls):
        return SimpleNamespace(
            mean=back(mu.mean, state),
            variance=mu.variance / state[1] ** 2,
            control_mean=back(mu.control_mean, control) if controls else None,
            share_below=lambda level, weights: mu.share_below(
                state[1] * level + state[0] * torch.as_tensor(weights).expand(old.state_dim).sum(), weights
            ),
        )

    def running(t, x, alpha, mu, lam):
        return t, back(x, state), back(alpha, control), crowd(mu, True), back(lam, change.policy)

    def terminal(x, mu, lam):
        return back(x, state), crowd(mu, False), back(lam, change.policy)

    def bounds(ends, pair):
        return (
            None
            if ends is None
            else tuple(forth(torch.as_tensor(end).double(), pair).tolist() for end in ends)
        )

    def minimiser(self, t, x, p, mu, lam):
        return forth(
            old.minimiser(t, back(x, state), p * state[1] / utility, *terminal(x, mu, lam)[1:]), control
        )

    members = {
        "T": old.T,
        "dt": old.dt,
        "payment": old.payment,
        "kappa": forth(old.kappa, (old.T * change.agent[0], utility)),
        "policy_dim": old.policy_dim,
        "policy_bounds": bounds(old.policy_bounds, change.policy),
        "control_bounds": bounds(old.control_bounds, control),
        "running_cost": lambda self, *a: forth(old.running_cost(*running(*a)), change.agent),
        "terminal_cost": lambda self, *a: utility * old.terminal_cost(*terminal(*a)),
        "principal_running_cost": lambda self, *a: forth(
            old.principal_running_cost(*running(*a)), change.principal
        ),
        "principal_terminal_cost": lambda self, *a: money * old.principal_terminal_cost(*terminal(*a)),
    }
    if old.defines("minimiser"):
        members["minimiser"] = minimiser
    if old.payment and (old.defines("utility") or money != utility):
        members["utility"] = lambda self, xi: utility * old.utility(xi / money)
        members["inverse_utility"] = lambda self, u: money * old.inverse_utility(u / utility)
    if finite:
        members |= {
            "states": old.states,
            "p0": old.p0.tolist(),
            "rates": lambda self, *a: old.rates(*running(*a)),
        }
    else:
        members |= {
            "x0": forth(torch.as_tensor(old.x0, dtype=torch.float64), state).expand(old.state_dim).tolist(),
            "x0_std": state[1] * old.x0_std,
            "sigma": state[1] * old.sigma,
            "rho": old.rho,
            "drift": lambda self, *a: state[1] * old.drift(*running(*a)),
        }
    return type("InOtherUnits", (smfg.FiniteGame if finite else smfg.Game,), members)()
