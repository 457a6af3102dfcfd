"""Exploitability in a finite game, where backward induction over all controls gives it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stackelberg_mfg.bellman.agent.best_response import best_response, valleys
from stackelberg_mfg.bellman.agent.control_problem import ControlProblem, table_policy
from stackelberg_mfg.bellman.agent.control_set import ControlSet
from stackelberg_mfg.bellman.agent.policy_iteration import NotFinite
from stackelberg_mfg.bellman.nodes.chain import Chain as Nodes
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.population import Population
from stackelberg_mfg.tables.chain import Chain, jumps
from stackelberg_mfg.tables.flow import Flow, cost_to_go, forward_flow, payments


@torch.no_grad()
def exploitability(chain: Chain, strategy: Strategy) -> float:
    """Backward induction on how much less than her present cost-to-go the agent can pay."""
    flow, x = forward_flow(chain, strategy), chain.x
    if strategy.explicit:
        # Such a payment refunds the recommended cost and charges Z a jump: its table is her cost-to-go.
        present = strategy.response.table()
    else:
        present = cost_to_go(chain, flow, flow.costs(chain.dt) - payments(chain, strategy))[:, 0]
    distant, saving = _best_anywhere(chain, flow, present), torch.zeros_like(present[:1])
    for date in reversed(range(chain.dates)):
        t, lam, alpha = chain.times[date], flow.policy[date], flow.controls[date]
        mu = flow.shared.running(chain.population(flow.shares[date], alpha), date)
        z = jumps(present[date + 1 : date + 2])[0]
        own_z = z - jumps(saving)[0]
        rivals = chain.hamiltonian.best(t, x, own_z, mu, lam, alpha), distant[date]
        least = torch.fmin(*(chain.hamiltonian(t, x, rival, own_z, mu, lam) for rival in rivals))
        saving = saving + (chain.hamiltonian(t, x, alpha, z, mu, lam) - least)[..., None] * chain.dt
    return max(float((flow.shares[0] * saving).sum()), 0.0)


def _best_anywhere(chain: Chain, flow: Flow, present: Tensor) -> Tensor:
    """The controls that a scan finds best, in whichever valley of the Hamiltonian they lie."""

    def crowd(dates: slice, with_controls: bool) -> Population:
        mu = chain.population(flow.shares[dates], flow.controls[dates] if with_controls else None)
        return flow.shared.seen(mu, dates, with_controls)

    ahead = present[1:, None] + flow.generator @ present[1:, None] * chain.dt
    charges = torch.cat([present[:-1, None] - ahead - flow.running_cost * chain.dt, present[-1:, None]])
    game, start = _AsTrained(chain.game, chain.like), flow.controls.to("cpu", torch.float64)
    problem = _Paid(
        game, Nodes(game), crowd, table_policy(flow.policy[:, 0]), charges=charges[..., 0].to(start)
    )
    controls = ControlSet(problem)
    try:
        best = valleys(best_response(problem, controls, start), controls)[0][:, :1]
    except NotFinite:
        return flow.controls
    possible = problem.space.possible(problem.stage(best)[1])
    return torch.where(possible[..., None], best, start).to(flow.controls)


@dataclass(frozen=True, kw_only=True)
class _Paid(ControlProblem):
    """`charges` (dates + 1, 1, states) hold what the payment takes on each date, and the whole cost at T."""

    charges: Tensor

    def stage(self, alpha: Tensor, dates: slice | None = None, copies: int = 1) -> tuple[Tensor, Tensor]:
        cost, motion = super().stage(alpha, dates, copies)
        return cost + self.charges[dates or slice(self.dates)], motion

    def terminal(self, axes: int = 4) -> Tensor:
        return self.charges[-1:]


class _AsTrained:
    """Dynamic programming works in double precision on the CPU. The game stays where it was trained."""

    def __init__(self, game: Any, like: Tensor) -> None:
        self._game, self._trained_like = game, like

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._game, name)
        if name not in ("rates", "running_cost", "minimiser"):
            return member

        def equation(t: Tensor, x: Tensor, own: Tensor, mu: Population, lam: Tensor) -> Any:
            result = member(*(part.to(self._trained_like) for part in (t, x, own)), mu, lam)
            return result.to(x) if isinstance(result, Tensor) else result

        return equation
