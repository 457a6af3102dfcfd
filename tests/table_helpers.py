"""What the tests of dynamic programming share."""

import torch

from stackelberg_mfg.bellman.agent.control_problem import table_policy
from stackelberg_mfg.bellman.choosing import discretise


def slopes_by_adjoint_and_difference(game, lowest, anywhere):
    """Of the principal's cost in a random direction, at a random policy a little above `lowest`."""
    nodes, generator = discretise(game), torch.Generator().manual_seed(0)
    table, direction = torch.rand(2, game.time_steps + 1, 1, game.policy_dim, generator=generator).double()
    table = lowest + 0.2 * table
    solved = nodes.fit(table_policy(table), None, 1e-9, anywhere, 0)
    weights = table.clone().requires_grad_()
    slope = float((solved.equilibrium.gradient(weights, table_policy(weights), 1e-8) * direction).sum())
    up, down = (
        nodes.solve(table_policy(table + h * direction), solved.start, 1e-9, False).cost
        for h in (1e-5, -1e-5)
    )
    return slope, (up - down) / 2e-5
