"""People on a large ring move away from noise and from each other.

Call `solve_equilibrium(ring(100)(), 0.5)`. The cost is 0.83930, and 0.95059 with 1000 places, to 1e-5.
"""

import torch

import stackelberg_mfg as smfg


def ring(places):
    """The game's class for a ring of this many places."""

    class Ring(smfg.FiniteGame):
        """α holds the rates of a step back and of a step on. The policy is a tax on the noise endured."""

        states = tuple(str(place) for place in range(places))
        p0 = (1 / places,) * places
        T = 5.0
        dt = 0.05
        control_dim = 2
        control_bounds = (0.0, 4.0)
        noise = torch.sin(torch.pi * torch.arange(places).double() ** 2 / (2 * places)).square().tolist()
        crowding = 0.05

        def rates(self, t, x, alpha, mu, lam):
            s = self.states
            return {(s[i], s[(i + 2 * k - 1) % places]): alpha[..., k] for i in range(places) for k in (0, 1)}

        def running_cost(self, t, x, alpha, mu, lam):
            here = (1 + lam) * self.noise + self.crowding * places * mu.mean
            return (alpha**2).sum(-1) / 2 + (x * here).sum(-1)

        def principal_running_cost(self, t, x, alpha, mu, lam):
            return (x * self.noise).sum(-1)

    return Ring


Ring = ring(100)
