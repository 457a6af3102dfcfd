"""The best bounded payment when agents choose one effort α, and X = α + σZ.

By Holmström's condition, with bounds as in Jewitt, Kadan and Swinkels, 1/U′(ξ) is linear in X wherever no
bound holds. So two numbers are searched, and each agent's effort by a scan.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm

_X, _EFFORTS = np.linspace(-5, 6, 1101), np.linspace(0, 2, 201)


def best_contract(game, utility, payment_at):
    """Her cost and the agents'. `payment_at(price)` is the ξ at which 1/U′ has that value, within bounds."""
    densities = norm.pdf(_X, _EFFORTS[:, None], game.sigma) * (_X[1] - _X[0])

    def costs(line):
        paid = payment_at(line[0] + line[1] * _X)
        agents = game.k * _EFFORTS**2 / 2 - densities @ utility(paid)
        best = agents[1:-1].argmin() + 1
        bend, slope, _ = np.polyfit([-1, 0, 1], agents[best - 1 : best + 2], 2)
        effort = _EFFORTS[best] - np.clip(slope / (2 * bend), -1, 1) * _EFFORTS[1]
        density = norm.pdf(_X, effort, game.sigma) * (_X[1] - _X[0])
        return density @ paid - effort, game.k * effort**2 / 2 - density @ utility(paid)

    accept = {"type": "ineq", "fun": lambda line: game.kappa - costs(line)[1]}
    found = minimize(lambda line: costs(line)[0], [0.3, 0.7], constraints=accept, method="SLSQP")
    return costs(found.x)
