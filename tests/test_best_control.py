"""The control that is found without a `minimiser`, against closed forms."""

import pickle

import effort_games as games
import pytest
import torch
from torch.nn import functional

import stackelberg_mfg as smfg
from stackelberg_mfg.equations import hamiltonian
from stackelberg_mfg.equations.population import Population


def control_and_gradients(game, dtype=torch.float64, t=1.5, spread=0.7, guess=None):
    found, generator = game.to(dtype).engine().hamiltonian, torch.Generator().manual_seed(0)
    x, p, weights, others = torch.randn(4, 2, 50, game.state_dim, generator=generator).to(dtype)
    inputs = x, p, lam = [part.requires_grad_() for part in (x, spread * p, torch.full((1, 1, 1), 0.2).to(x))]
    guess = found.neutral.expand_as(x) + 0.3 if guess is None else torch.full_like(x, guess)
    alpha = found.best(torch.full((1, 1, 1), t).to(x), x, p, Population(x, others), lam, guess)
    return alpha, *torch.autograd.grad((alpha * weights).sum(), inputs, materialize_grads=True)


def assert_as_with_minimiser(game_type, tolerance=1e-6, **arguments):
    found, exact = (
        control_and_gradients(kind(), **arguments) for kind in (games.without_minimiser(game_type), game_type)
    )
    torch.testing.assert_close(found, exact, rtol=tolerance, atol=tolerance)


@pytest.fixture
def by_formula_alone(monkeypatch):
    monkeypatch.setattr(hamiltonian, "guarded_newton", lambda *_: pytest.fail("The formula was not used."))


@pytest.mark.parametrize("game_type", games.QUADRATIC + games.OTHERS)
def test_the_control_and_its_gradient_are_those_of_the_closed_form(game_type, by_formula_alone):
    assert_as_with_minimiser(game_type)
    assert_as_with_minimiser(game_type, 2e-3, dtype=torch.float32)


def with_effort(effort, response=games.Quadratic.response, **members):
    return type("Own", (games.Quadratic,), {"effort": effort, "response": response, **members})


@pytest.mark.parametrize(
    "square",
    [
        lambda a: a.pow(2).mean(-1) * a.size(-1),
        lambda a: (
            sum(part**2 for part in functional.pad(a, (1, 0)).split([2, 1], -1)[::-1]).mean(-1)
            + a[..., [0]].square().sum(-1) / 2
        ),
        lambda a: (a.diag_embed() @ a.diag_embed().mT)[..., torch.arange(2), [0, 1]].sum(-1),
        lambda a: a.norm(dim=-1) ** 2,
        lambda a: torch.linalg.vector_norm(a, dim=-1) ** 2,
        lambda a: (functional.relu(a) ** 2 + torch.minimum(a, torch.zeros_like(a)) ** 2).sum(-1),
        lambda a: (a.where(a > 0, -a) * a.abs()).sum(a.ndim - 1),
        lambda a: (torch.cat([a[..., 1:], a[..., :1]], dim=-1).double() ** 2).to(a).sum(-1),
        lambda a: torch.stack([-a[..., 0], a[..., 1]], -1).square() @ torch.ones(2).to(a),
        lambda a: (a[..., None] * a.unsqueeze(-2) * torch.eye(2).to(a.device, a.dtype)).sum(-1).sum(-1),
    ],
)
def test_many_ways_to_write_a_square_are_read(square, by_formula_alone):
    assert_as_with_minimiser(with_effort(lambda self, t, x, alpha: square(alpha) / 2, x0=(0.0, 0.0)))


@pytest.mark.parametrize(
    "square",
    [
        lambda a: torch.einsum("...i,...i", a, a),
        lambda a: torch.zeros(a.shape).to(a).add_(a**2).sum(-1),
        lambda a: (torch.as_tensor(a, dtype=torch.float64) * a).sum(-1),
        lambda a: (a**2 if type(a) is torch.Tensor else a**4).sum(-1),
    ],
)
def test_what_cannot_be_read_is_still_minimised(square):
    game_type = with_effort(lambda self, t, x, alpha: square(alpha) / 2, x0=(0.0, 0.0))
    assert_as_with_minimiser(game_type)
    assert_as_with_minimiser(game_type, 2e-3, dtype=torch.float32)


def test_a_game_that_branches_is_read_anew_on_each_date(by_formula_alone):
    def effort(self, t, x, alpha):
        return (alpha.cosh() if t.max() > 1 else alpha**2 / 2).sum(-1)

    game = games.without_minimiser(with_effort(effort))()
    for t, game_type in ((0.5, games.Quadratic), (1.5, games.Cosh), (0.5, games.Quadratic)):
        torch.testing.assert_close(control_and_gradients(game, t=t), control_and_gradients(game_type(), t=t))


def test_a_step_to_where_the_cost_is_undefined_is_not_taken():
    unbounded = type("Unbounded", (games.Barrier,), {"control_bounds": None})
    assert_as_with_minimiser(unbounded, spread=3.0, guess=5.0)


def test_steps_that_overshoot_ever_more_are_bracketed(by_formula_alone):
    assert_as_with_minimiser(games.Saturating, guess=4.0)


def test_a_concave_quadratic_ends_on_a_bound_and_not_on_its_maximum():
    concave = with_effort(lambda self, t, x, alpha: -(alpha**2).sum(-1), control_bounds=(-1.0, 1.0))
    game = games.without_minimiser(concave)()
    x = torch.zeros(1, 4, 1)
    alpha = game.engine().hamiltonian.best(x[:, :1], x, x + 0.1, Population(x, x), x[:, :1], x)
    assert alpha.flatten().tolist() == [-1.0] * 4


class InOtherUnits(games.Quartic):
    discounting = smfg.Discounting(0.3)

    def running_cost(self, *arguments):
        return 1e6 * super().running_cost(*arguments)

    def terminal_cost(self, *arguments):
        return 1e6 * super().terminal_cost(*arguments)

    def minimiser(self, t, x, p, mu, lam):
        return super().minimiser(t, x, p / 1e6, mu, lam)


@pytest.mark.parametrize("game_type", [InOtherUnits, games.Crowded, games.Friction, games.Power])
def test_training_goes_as_with_the_closed_form(game_type, by_formula_alone):
    found, exact = (
        smfg.prepare(kind(dt=0.5), N=64, steps=3, precision=64)
        for kind in (games.without_minimiser(game_type), game_type)
    )
    for prepared in (found, exact):
        smfg.api.fit(prepared)
    assert found.solver.history[-1]["loss"] == pytest.approx(exact.solver.history[-1]["loss"], rel=1e-5)
    pickle.dumps(found.engine().hamiltonian._from_formula)


def test_memory_is_set_aside_only_for_a_search_by_autograd():
    unreadable = with_effort(lambda self, t, x, a: torch.einsum("...i,...i", a, a) / 2, x0=(0.0, 0.0))
    kinds = games.Substitutes, *map(games.without_minimiser, (games.Substitutes, unreadable))
    supplied, read, searched = (kind(dt=0.5).engine() for kind in kinds)
    assert supplied.sizing().needs_autograd is read.sizing().needs_autograd is False
    assert searched.sizing().needs_autograd
