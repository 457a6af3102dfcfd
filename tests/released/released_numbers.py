"""What a solution says, as plain lists. The certificate is left out, since it may grow stricter."""

import numpy as np

import stackelberg_mfg as smfg


def numbers_of(solution):
    game = solution.game
    finite = isinstance(game, smfg.FiniteGame)
    paths = solution.simulate(N=4, seed=3)
    t, x = game.dt, game.states[0] if finite else np.full(game.state_dim, 0.7)
    population = np.linspace(0, 2, 8 * game.state_dim).reshape(8, -1) if getattr(game, "rho", 0) else None
    numbers = {
        "principal_cost": solution.principal_cost,
        "steps": len(solution.history),
        **{f"curves.{name}": curve for name, curve in solution.curves.items()},
        "paths.states": paths.states,
        "paths.controls": paths.controls,
    }
    if game.policy_dim:
        numbers["policy"] = solution.policy(t, x, population)
    if game.payment:
        numbers["payment"] = solution.payment(paths)
    try:
        numbers["control"] = solution.control(t, x, population)
    except smfg.InputError:
        # It depends on the agent's path.
        assert game.payment or solution.settings.network == "lstm"
    return {name: np.asarray(value, dtype=float).tolist() for name, value in numbers.items()}
