"""An answer on a grid, as functions that particles can play."""

import torch
from torch import Tensor

from stackelberg_mfg.analysis.finding import NotApplicable
from stackelberg_mfg.bellman.agent.contract import Contract
from stackelberg_mfg.bellman.answer import BellmanAnswer
from stackelberg_mfg.bellman.nodes.grid import Grid
from stackelberg_mfg.certificate.on_tables import policy_of
from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.starting import start_at
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.networks import time_basis
from stackelberg_mfg.networks.encoders import Average, Encode, Encoder
from stackelberg_mfg.networks.network import Network


class _Interpolated(Encoder):
    """Its features are a table (dates, nodes, components), read at the state."""

    def __init__(self, grid: Grid, table: Tensor) -> None:
        super().__init__()
        self.grid, self.table, self.features = grid, table, table.shape[-1]

    def at(self, date: int, x: Tensor) -> Tensor:
        rows = self.grid.diffusion.read(self.grid.mesh, self.table[date], x.flatten(0, 1))
        return rows.view(*x.shape[:2], -1)

    def begin(self, average: Average) -> Encode:
        return lambda date, inputs: self.at(date, inputs.mT).mT


class GridStrategy:
    def __init__(self, answer: BellmanAnswer, engine: Engine) -> None:
        self.answer, self.solved, self.engine = answer, answer.solved, engine
        assert isinstance(self.solved.problem.space, Grid)
        self.grid = self.solved.problem.space
        self.control = _Interpolated(self.grid, self.solved.flow.mean_controls[:, 0]).at

    def payment(self, x: Tensor) -> Tensor:
        contract = self.solved.policy
        paid = contract.payment(x.flatten(0, 1)) if isinstance(contract, Contract) else 0 * x[..., 0]
        return paid.view(x.shape[:2])

    def strategy(self, learning: bool = False) -> Strategy:
        """With `learning`, a policy of time has weights, which start at the answer's."""
        answer, engine, table = self.answer, self.engine, policy_of(self.answer)[1]
        rule = None if learning else answer.rule if callable(answer.rule) else self._policy
        architecture = Architecture("feedforward", answer.settings.policy, 1, 20)
        strategy = engine.new_strategy(
            architecture, 0, False, rule if learning or table is None else table, True
        )
        if strategy.policy is not None and table is not None:
            start_at(strategy.policy, table, engine.policy_bounds)
        if strategy.response.weight.shape[2] == engine.game.state_dim:
            strategy.response = self._costate()
        elif engine.market:
            raise NotApplicable(
                "with a controlled volatility, a grid holds the agents' demand only at the equilibrium's "
                "price (solver=lagrangian gives it at any)"
            )
        return strategy.requires_grad_(False)

    def _policy(self, t: Tensor, x: Tensor, mu: Population) -> Tensor:
        date = round(float(t) / self.engine.dt)
        lam = self.solved.policy(slice(date, date + 1), t[None], x.flatten(0, 1)[None, None], mu)
        return lam.view(*x.shape[:2], -1)

    @torch.no_grad()
    def _costate(self) -> Network:
        """It takes the noise out of costs, and says what agents would do at other prices."""
        problem, flow, policy = self.solved.problem, self.solved.flow, self.solved.policy
        motions, values = (
            problem.facing(flow, policy).stage(flow.mean_controls)[1],
            problem.values(flow, policy),
        )
        costates = problem.space.minimiser_argument(motions, values[1:])[:, 0]
        encoder = _Interpolated(self.grid, costates)
        network = Network(time_basis.constant(len(costates)), encoder.features, encoder)
        network.weight[0] = torch.eye(encoder.features)
        return network.double()
