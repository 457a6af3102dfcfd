"""Farmers pump from one aquifer. An authority prices the water, which is scarcest in mid-season."""

import torch

import stackelberg_mfg as smfg


class Groundwater(smfg.Game):
    """X measures a farm's pumps, and α is its investment. The water drawn saturates as X grows."""

    k = 0.5  # the cost of investing
    wear = 0.5  # pumps wear out with use
    price = 3.0  # what a unit of water earns
    crowding = 2.0  # everyone's pumping lowers the water table, and lifting costs more
    damage = 12.0
    r = 0.4  # the authority's dislike of charges
    sigma = 0.5
    x0 = 0.0
    x0_std = 0.4

    def water(self, x):
        return torch.sigmoid(2 * x)

    def drift(self, t, x, alpha, mu, lam):
        return alpha - self.wear * self.water(x)

    def running_cost(self, t, x, alpha, mu, lam):
        margin = self.price - lam - self.crowding * mu.expect(self.water)
        return self.k / 2 * alpha**2 - margin * self.water(x)

    def minimiser(self, t, x, p, mu, lam):
        return -p / self.k

    def principal_running_cost(self, t, x, alpha, mu, lam):
        drought = torch.sin(torch.pi * t / self.T) ** 2
        return self.damage / 2 * drought * mu.expect(self.water) ** 2 + self.r / 2 * lam**2


if __name__ == "__main__":
    solution = smfg.solve(Groundwater())
    print(solution.status, solution.summary()["principal_cost"])
    solution.plot("groundwater.png")
