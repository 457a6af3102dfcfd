"""The epidemic with a payment: the regulator can buy any contact, so she minimises everyone's cost directly.

A plan is a table with the columns α, λ_S and λ_I. The mean control counts the infected and the recovered
at λ_S, as the game's minimiser does.
"""

from types import SimpleNamespace

import numpy as np

from stackelberg_mfg.exact import common
from stackelberg_mfg.exact.common import Array, ExactSolution, NoOptimum
from stackelberg_mfg.models import Epidemic


def optimum(game: Epidemic) -> ExactSolution:
    p = common.parameters(game)
    aim = p.lambda_aim.clip(0, 1)
    # Letting the epidemic run and suppressing it can both be local optima.
    starts = [common.table(row, p.steps, 3) for row in ([aim[0], *aim], [0, 0, aim[1]], [aim[0], aim[0], 0])]
    plan = common.minimise(lambda plan: _cost_and_gradient(p, plan), starts, p.dt, 0.0, 1.0)
    susceptible, infected = _shares(p, plan)
    if p.recovery * p.dt > 1 or susceptible.min() < 0:
        raise NoOptimum
    contact, advice, _ = plan.T
    running_cost = p.c_lambda / 2 * susceptible * (advice - contact) ** 2 + p.c_infected * infected
    still_to_spend = common.remaining(running_cost * p.dt)
    return common.solution(
        _cost_and_gradient(p, plan)[0] - p.kappa,
        p.kappa + still_to_spend - still_to_spend[0],
        policy=plan[:, 1:],
        mean_state=np.column_stack([susceptible, infected, 1 - susceptible - infected]),
        mean_control=susceptible * contact + (1 - susceptible) * advice,
    )


def _shares(p: SimpleNamespace, plan: Array) -> tuple[Array, Array]:
    susceptible, infected = p.p0[:2].tolist()
    still_ill = 1 - p.recovery * p.dt
    rows = []
    for transmission in (p.beta * p.dt * plan[:, 0] * plan[:, 2]).tolist():
        rows.append((susceptible, infected))
        cases = transmission * susceptible * infected
        susceptible, infected = susceptible - cases, still_ill * infected + cases
    shares = np.array(rows)
    return shares[:, 0], shares[:, 1]


def _cost_and_gradient(p: SimpleNamespace, plan: Array) -> tuple[float, Array]:
    susceptible, infected = _shares(p, plan)
    contact, advice, infected_advice = plan.T
    disobedience = p.c_lambda / 2 * (advice - contact) ** 2
    off_aim = plan[:, 1:] - p.lambda_aim
    running_cost = susceptible * disobedience + (p.c_infected + p.infection_cost * infected) * infected
    cost = (running_cost.sum() + (p.policy_weights * off_aim**2).sum() / 2) * p.dt

    # The adjoint: what one more susceptible, or one more infected, costs from the next step on.
    transmission = p.beta * p.dt * contact * infected_advice
    by_infected = p.c_infected + 2 * p.infection_cost * infected
    rows = np.column_stack(
        [disobedience * p.dt, by_infected * p.dt, transmission * infected, transmission * susceptible]
    )
    still_ill = 1 - p.recovery * p.dt
    of_susceptible, of_infected, case_costs = 0.0, 0.0, []
    for susceptible_cost, infected_cost, cases_by_susceptible, cases_by_infected in rows[::-1].tolist():
        case_cost = of_infected - of_susceptible
        case_costs.append(case_cost)
        of_susceptible += susceptible_cost + cases_by_susceptible * case_cost
        of_infected = still_ill * of_infected + infected_cost + cases_by_infected * case_cost

    by_contacts = p.beta * susceptible * infected * np.array(case_costs[::-1])
    by_advice = p.c_lambda * susceptible * (advice - contact)
    gradient = np.column_stack([by_contacts * infected_advice - by_advice, by_advice, by_contacts * contact])
    gradient[:, 1:] += p.policy_weights * off_aim
    return cost, gradient * p.dt
