"""Games that version 0.1.0 solved, and that a new run refuses or reads otherwise.

Run under 0.1.0, this file wrote the folders in data/read_anew.
"""

import sys
from pathlib import Path

from cases.unweighted_controls import UnweightedControls

import stackelberg_mfg as smfg


class Plain(smfg.Game):
    T, dt = 1.0, 0.25

    def drift(self, t, x, alpha, mu, lam):
        return alpha

    def running_cost(self, t, x, alpha, mu, lam):
        return alpha**2 / 2 + (x - lam) ** 2

    def principal_terminal_cost(self, x, mu, lam):
        return x**2


class WithVolatility(Plain):
    def volatility(self, t, x, alpha, mu, lam):
        return 3 + 0 * x


class WithBounds(Plain):
    state_bounds = (0.0, 2.0)


GAMES = (WithVolatility, WithBounds, UnweightedControls)

if __name__ == "__main__":
    from games_read_anew import GAMES

    for game in GAMES:
        smfg.solve_equilibrium(game(), 0.5).save(Path(sys.argv[1]) / game.__name__)
