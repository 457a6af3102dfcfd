"""Whatever a user writes in or on her game is obeyed, refused by name, or draws a notice."""

import logging
from abc import ABC
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytest
import torch
from hydra.utils import instantiate

import stackelberg_mfg as smfg
from stackelberg_mfg.models import Contract, EmissionsTax, Epidemic, SystemicRisk
from stackelberg_mfg.models.recipe import build_game
from stackelberg_mfg.notices import input_notices, unread_inputs
from stackelberg_mfg.settings import CHOICES, SETTINGS_READ_BY, Settings


def variant(base=EmissionsTax, **members):
    return type("Mine", (base,), {"dt": 0.5, "__module__": __name__, **members})


def loss(game, **settings):
    return smfg.prepare(game, N=16, **settings).training_step().item()


def notices(game, **settings):
    return input_notices(smfg.prepare(game, **settings))


class AssignsAfter(EmissionsTax, ABC):
    def __init__(self, severity=1, **parameters):
        super().__init__(**parameters)
        self.damage = 5 * severity


class AssignsBefore(EmissionsTax):
    def __init__(self):
        self.damage = 10
        super().__init__(dt=0.5)


@dataclass
class Fields(EmissionsTax):
    damage: float = 3.0
    dt: float = 0.5


def assigned(game, **values):
    for name, value in values.items():
        setattr(game, name, value)
    return game


@pytest.mark.parametrize(
    "make",
    [
        lambda: assigned(EmissionsTax(), damage=np.float32(10), dt=0.5),
        lambda: AssignsAfter(2, dt=0.5),
        AssignsBefore,
        lambda: Fields(10),
        lambda: assigned(Fields(), damage=10),
        lambda: build_game(Fields, EmissionsTax(damage=10, dt=0.5).parameter_values()),
    ],
)
def test_a_parameter_counts_however_it_was_assigned(make):
    expected = EmissionsTax(damage=10, dt=0.5)
    assert make().parameter_values() == expected.parameter_values()
    assert loss(make()) == loss(expected) != loss(EmissionsTax(dt=0.5))
    assert notices(make()) == []


def test_a_list_may_be_edited_in_place():
    game = SystemicRisk(a=[0.7, 0.3], c=[1, 1], dt=0.5)
    game.a[1] = 0.1
    game.c *= 2
    expected = SystemicRisk(a=[0.7, 0.1], c=[2, 2], dt=0.5)
    assert game.parameter_values() == expected.parameter_values()
    assert loss(game, precision=64) == loss(expected, precision=64)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"damage": -1}, "damage must not be negative"),
        ({"damage": "high"}, "damage must be a finite number"),
        ({"dt": 0}, "dt must be positive"),
        ({"T": 2.01}, "dt must divide T"),
        ({"policy_bounds": (1, 0)}, "low ≤ high"),
    ],
)
def test_an_assigned_value_is_checked(values, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(assigned(EmissionsTax(), **values))


def test_parameters_may_pass_through_a_state_that_does_not_fit():
    assert smfg.prepare(assigned(EmissionsTax(dt=0.5), T=0.9, dt=0.3)).time_steps == 3


def test_an_assignment_after_prepare_is_refused():
    game = assigned(smfg.prepare(EmissionsTax(dt=0.5), N=16), damage=10)
    for use in (game.configure_optimizers, lambda: smfg.Solution.from_game(game)):
        with pytest.raises(smfg.InputError, match="damage changed after"):
            use()
    assert loss(game) == loss(EmissionsTax(dt=0.5, damage=10))


def test_an_equation_may_be_set_on_the_instance():
    game = assigned(EmissionsTax(dt=0.5), minimiser=lambda t, x, p, mu, lam: p)
    with pytest.raises(smfg.InputError, match="does not minimise"):
        smfg.prepare(game)


def test_a_change_of_the_class_reaches_new_games_and_is_noticed_in_old_ones():
    mine = variant()
    old = mine()
    mine.damage = 10
    assert (old.damage, mine().damage, notices(mine())) == (2, 10, [])
    assert "keeps damage = 2" in notices(old)[0]


def test_what_was_computed_from_an_old_value_is_renewed_or_noticed():
    class Derived(EmissionsTax):
        slope = 1.0

        def __init__(self, **parameters):
            super().__init__(**parameters)
            self.table = self.slope * torch.ones(3)

        @cached_property
        def twice(self):
            return 2 * self.damage

        def terminal_cost(self, x, mu, lam):
            return self.table.sum() * self.twice * x

    game = Derived(dt=0.5)
    assert (game.twice, notices(game)) == (4, [])
    assert smfg.prepare(assigned(game, damage=3)).twice == 6
    (notice,) = notices(assigned(game, slope=2))
    assert "pass slope to the constructor" in notice


def test_lists_from_hydra_and_numpy_scalars_are_accepted():
    game = instantiate({"_target_": "stackelberg_mfg.models.SystemicRisk", "sigma": [[1, 0], [0.5, 1]]})
    assert game.parameter_values()["sigma"] == [[1, 0], [0.5, 1]]
    assert EmissionsTax(payment=np.True_).payment is True
    assert Settings(N=np.array(8), solver=np.str_("nested"), nu=torch.tensor(2)) == Settings(
        N=8, solver="nested", nu=2
    )


def test_a_dataclass_may_hold_lists_but_not_be_frozen():
    @dataclass
    class Listed(SystemicRisk):
        a: list = field(default_factory=lambda: [1.0, 0.5])

    assert loss(assigned(Listed(), dt=0.5)) == loss(SystemicRisk(a=[1, 0.5], dt=0.5))
    with pytest.raises(smfg.InputError, match="a must not be negative"):
        Listed([-1.0])
    with pytest.raises(smfg.InputError, match="plain @dataclass"):
        dataclass(frozen=True)(variant())()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"volatility": lambda self, t, x: x}, r"`volatility`.*volatility.self, t, x, alpha, mu, lam"),
        ({"diffusion": lambda self, t, x: x}, r"`diffusion`.*volatility.self, t, x, alpha, mu, lam"),
        ({"payment_bounds": (0, None), "payment": True}, "write payment_bounds = Clipped"),
        ({"payment_bounds": (0, float("inf"))}, "write payment_bounds = Clipped"),
        ({"state_bounds": (0, 1)}, "write state_bounds = Clipped"),
        ({"sigma": lambda self, t, x: x}, "sigma is a method.*`sigma = "),
        ({"terminal_costs": lambda self: 0}, "Did you mean `terminal_cost`"),
    ],
)
def test_an_undeclared_feature_is_refused_by_name(members, message):
    with pytest.raises(smfg.InputError, match=message):
        smfg.prepare(variant(**members)())


def test_an_undeclared_feature_is_refused_on_the_instance_too():
    with pytest.raises(smfg.InputError, match="`state_bounds`"):
        smfg.prepare(assigned(EmissionsTax(), state_bounds=(0, None)))


def test_a_game_may_use_those_names_for_itself():
    class Helped(EmissionsTax):
        state_bounds = (-5, 5)

        def volatility(self, x):
            return x.clamp(*self.state_bounds)

        @staticmethod
        def diffusion(x):
            return x / 10

        def drift(self, t, x, alpha, mu, lam):
            return alpha - self.volatility(x) - Helped.diffusion(x)

    assert notices(Helped(dt=0.5)) == []


@pytest.mark.parametrize(
    ("game", "words"),
    [
        (variant(spare=1.0)(), "Mine.spare has no effect"),
        (variant(volatility=0.3)(), "the constant `sigma`"),
        (variant(volatility=[0.3])(), "the constant `sigma`"),
        (AssignsAfter(damage=3), "its __init__ then set damage to 5"),
        (variant(tax=lambda self, x: x)(), "Mine.tax has no effect"),
        (variant(utility=lambda self, xi: xi)(), "has no payment"),
        (EmissionsTax(kappa=1), "has no payment"),
        (variant(initial_state=lambda self, normal: normal)(x0=3), "Mine.x0 has no effect"),
        (assigned(EmissionsTax(), damge=3), "Did you mean `damage`"),
        (variant(Epidemic, sigma=1.0)(), "Mine.sigma has no effect"),
    ],
)
def test_any_other_unread_member_draws_a_notice(game, words):
    (notice,) = notices(game)
    assert words in notice


@pytest.mark.parametrize("game", [SystemicRisk, EmissionsTax, Contract, Epidemic])
def test_built_in_games_read_every_parameter(game):
    prepared = smfg.prepare(game(dt=0.5))
    assert input_notices(prepared) == []
    assert unread_inputs(prepared).keys() & game().parameter_values() <= {"kappa"}


def test_notices_are_logged_once_and_kept_in_the_summary(caplog):
    with caplog.at_level(logging.WARNING):
        solution = smfg.solve(variant(spare=1.0)(), N=16, steps=2, nu=100, penalty="geometric")
    summary = solution.summary()
    assert [text for text in caplog.messages if "no effect" in text] == solution.notices == summary["notices"]
    assert [notice.split()[0] for notice in solution.notices] == [
        "nu=100.0",
        "penalty=geometric",
        "Mine.spare",
    ]
    assert "solver=penalty" in summary["unread"]["depth"]
    assert {"spare", "kappa"} <= summary["unread"].keys()


def test_a_size_is_noticed_only_if_the_user_chose_it():
    assert notices(Epidemic(dt=1)) == []
    assert notices(Epidemic(dt=1), N=64, solver="lagrangian")[0].startswith("N=64 has no effect")


def test_the_table_covers_every_solver_and_setting():
    assert SETTINGS_READ_BY.keys() == set(CHOICES["solver"]) - {"auto"}
    assert set().union(*SETTINGS_READ_BY.values()) == vars(Settings()).keys() - {"solver"}


@pytest.mark.parametrize("game", [EmissionsTax(dt=0.25), Epidemic(dt=1, T=4, payment=False)])
@pytest.mark.parametrize("solver", ["lagrangian", "penalty"])
@pytest.mark.slow
def test_settings_called_unread_do_not_change_the_answer(game, solver):
    others = {"N": 8, "populations": 2, "seed": 1, "width": 3, "depth": 1, "knots": 4, "network": "lstm"}
    others |= {"nu": 3, "nu_growth": 3, "nu_every": 1, "nu_max": 2, "penalty": "geometric", "tolerance": 0.1}
    others |= {"learning_rate": 0.1, "penalty_function": "quadratic_linear", "penalty_threshold": 0.1}
    settings = Settings(solver=solver, N=16, steps=3)
    first = smfg.solve(game, **vars(settings))
    changes = {name: others[name] for name in first.summary()["unread"] if name in others}
    second = smfg.solve(game, **vars(replace(settings, **changes)))
    assert (second.principal_cost, second.certificate) == (first.principal_cost, first.certificate)


def test_accelerators_have_lightnings_meaning(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert smfg.prepare(EmissionsTax(dt=0.5), accelerator="auto").solver.settings.accelerator == "cpu"
    with pytest.raises(smfg.InputError, match="no GPU"):
        smfg.prepare(EmissionsTax(dt=0.5), accelerator="gpu")
