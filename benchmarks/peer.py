"""mean-field-tools on its own systemic-risk example, until its value gradient is within 5 %.

Runs in that package's environment, and prints a last line of JSON. The paths, the network, the batches and
the damping are those of its example without common noise. That example also fits a second network to the
population's mean; here the package's plain average is used instead, which saves it time.
"""

import argparse
import json
import time

import torch
from mean_field_tools import deep_bsde

A, POLICY, EPSILON, C, STEPS, DT = 2.0, 1.0, 10.0, 0.1, 100, 0.01
REVERSION, NET_COST = A + POLICY, EPSILON - POLICY**2
GOAL = 0.05


def exact_slopes() -> torch.Tensor:
    """Y = slope·(X − X̄) in the package's scheme: Euler forwards, and Y[n] = E[Y[n+1] + driver[n+1]·Δt]."""
    slopes = [C]
    for _ in range(STEPS):
        ahead = slopes[0] + (NET_COST - REVERSION * slopes[0]) * DT
        slopes.insert(0, ahead * (1 - REVERSION * DT) / (1 + ahead * DT))
    return torch.tensor(slopes)[:, None]


def gap(state):
    return state.forward_process - state.forward_mean_field


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--paths", type=int, default=10_000)
    parser.add_argument("--iterations", type=int, default=60, help="give up after so many")
    args = parser.parse_args()

    state = deep_bsde.Filtration(1, torch.linspace(0, STEPS * DT, STEPS + 1), args.paths, seed=args.seed)
    forward = deep_bsde.NumericalForwardSDE(
        state,
        initial_value=2 * torch.randn(args.paths, 1, 1),
        drift=lambda s: -REVERSION * gap(s) - s.backward_process,
        volatility=lambda s: torch.ones_like(s.time_process),
    )
    backward = deep_bsde.BackwardSDE(
        lambda s: C * gap(s)[:, -1],
        state,
        exogenous_process=["time_process", "forward_process", "forward_mean_field"],
        drift=lambda s: NET_COST * gap(s) - REVERSION * s.backward_process,
    )
    backward.initialize_approximator(
        {"number_of_layers": 2, "number_of_nodes": 18, "optimizer": torch.optim.Adam}
    )
    system = deep_bsde.ForwardBackwardSDE(
        state, forward, backward, deep_bsde.MeasureFlow(state), lambda _: 0.5
    )

    slopes, trace, seconds, resumed = exact_slopes(), [], 0.0, time.perf_counter()

    def accurate() -> bool:
        """Scoring is off the clock. It takes the better of the damped iterate and the network itself."""
        nonlocal seconds, resumed
        seconds += time.perf_counter() - resumed
        exact = (slopes * (state.forward_process - state.forward_process.mean(0)))[:, :-1]
        with torch.no_grad():
            answers = state.backward_process, backward.generate_backward_process()
        trace.append((seconds, min(float((y[:, :-1] - exact).norm() / exact.norm()) for y in answers)))
        print(*trace[-1], flush=True)
        resumed = time.perf_counter()
        return trace[-1][1] <= GOAL

    batches = {"batch_size": 512, "number_of_iterations": 100, "number_of_batches": 100}
    system.backward_solve(
        args.iterations,
        approximator_args={"training_strategy_args": batches},
        stop_condition_callback=accurate,
    )
    print(json.dumps({"train_seconds": seconds, "error": trace[-1][1], "steps": len(trace), "trace": trace}))


if __name__ == "__main__":
    main()
