"""`mu.density` against the sum over all pairs, and against a normal law."""

import numpy as np
import pytest
import torch
from scipy import stats

import stackelberg_mfg as smfg
from stackelberg_mfg.models import CongestionToll, SystemicRisk


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(("m", "agents"), [(1, 300), (2, 1000), (4, 50)])
def test_it_is_the_mean_of_the_kernel_with_its_gradient(m, agents):
    x, width = (normal(2, agents, m) + 100).requires_grad_(), torch.linspace(0.2, 0.5, m).double()
    others = torch.cat([x, x[:, :3] + 40], 1)
    kernel = torch.distributions.Normal(x[:, None], width).log_prob(others[:, :, None]).sum(-1).exp()
    expected, found = kernel.mean(-1, keepdim=True), smfg.Population(x).density(others, width)
    assert torch.allclose(found, expected, atol=1e-6)
    slopes = [torch.autograd.grad(one.square().sum(), x, retain_graph=True)[0] for one in (found, expected)]
    assert torch.allclose(*slopes, atol=1e-4)


def test_a_large_population_gives_the_smoothed_marginal():
    sample, points = normal(1, 200_000, 3), torch.linspace(-2, 2, 9).double()[None, :, None]
    found = smfg.Population(sample).density(points.expand(1, 9, 3), 0.3, components=[1])
    assert found.numpy() == pytest.approx(stats.norm.pdf(points, scale=np.hypot(1, 0.3)), abs=0.004)


def test_a_bandwidth_must_be_positive():
    with pytest.raises(smfg.InputError, match="positive bandwidth"):
        smfg.Population(normal(1, 5, 1)).density(normal(1, 5, 1), 0)


def test_a_grid_takes_it():
    assert smfg.prepare(CongestionToll()).solver.settings.solver == "bellman"


def test_auto_starts_on_a_grid_only_if_the_density_is_really_read():
    class Crowded(SystemicRisk):
        crowding = 1.0

        def running_cost(self, t, x, alpha, mu, lam):
            cost = super().running_cost(t, x, alpha, mu, lam)
            return cost + self.crowding * mu.density(x, 0.3)[..., 0] if self.crowding else cost

    solvers = [smfg.prepare(Crowded(dt=0.5, crowding=c)).solver.settings.solver for c in (1.0, 0.0)]
    assert solvers == ["bellman", "lagrangian"]
