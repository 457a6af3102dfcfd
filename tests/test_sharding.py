"""Two gloo ranks that share one population must reproduce a single process."""

import os

import pytest
import torch
import torch.distributed as dist
from core_helpers import prepared, shake
from market_games import Permits

from stackelberg_mfg.models import Contract, EmissionsTax, SystemicRisk


class Pairwise(EmissionsTax):
    def terminal_cost(self, x, mu, lam):
        return torch.exp(-((x - mu.states.mT) ** 2)).mean(-1)


def first_steps():
    results = []
    for game, settings in [
        (SystemicRisk(dt=0.25, D=0.5), {}),
        (Pairwise(dt=0.25), {"policy": "t_x"}),
        (Contract(dt=0.25, gamma=0.5, beta2=0.3), {"solver": "lagrangian", "network": "lstm"}),
        (EmissionsTax(dt=0.25), {"solver": "penalty"}),
        (Permits(x0=[1.0, 2.0]), {"policy": "t_x"}),
        (
            SystemicRisk(dt=0.25),
            {"solver": "penalty", "penalty_curvature": True, "penalty_optimizer": "gauss_newton", "width": 3},
        ),
    ]:
        game = shake(prepared(game, N=64, precision=64, **settings), 0.02)
        if hasattr(game.solver, "lagrangian"):
            game.solver.lagrangian.multiplier_size.fill_(0.1)
        optimizer = game.configure_optimizers()

        def closure(game=game):
            game.zero_grad()
            (loss := game.training_step()).backward()
            return loss.detach()

        for _ in range(6):
            results.append(optimizer.step(closure))
            weights = [weight for weight in game.parameters() if weight.requires_grad]
            results += [
                torch.cat([(0 * w.detach() if w.grad is None else w.grad).flatten() for w in weights]),
                torch.cat([w.detach().flatten() for w in weights]),
            ]
    return results


def rank_main(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    dist.init_process_group("gloo", init_method=f"file://{folder}/rendezvous", rank=rank, world_size=2)
    torch.save(first_steps(), f"{folder}/{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.slow
def test_the_loss_the_gradient_and_the_step_equal_those_of_one_process(tmp_path):
    torch.multiprocessing.spawn(rank_main, (tmp_path,), nprocs=2)
    alone = first_steps()
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), alone, rtol=1e-6, atol=1e-7)
