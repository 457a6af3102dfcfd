"""L = J + E[ΛR] as a function of one vector, for the search in `numerics`.

Where its gradient in the agents' weights and in the multiplier vanishes, the agents are in equilibrium, and
its gradient in the principal's weights is the true gradient of her cost.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from stackelberg_mfg.engine.interface import Engine
from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.rollout import Multiplier, Rollout
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.engine.units import policy_units
from stackelberg_mfg.networks.network import Network
from stackelberg_mfg.numerics import shards
from stackelberg_mfg.numerics.evaluation import NEGLIGIBLE, Evaluation, Layout
from stackelberg_mfg.numerics.metric import Metric

# Hidden units give features of size one, many of them nearly alike. Left free, their weights would fit the
# sample's noise, so a ridge penalty acts on their size and their roughness in time.
_AGENTS_RIDGE = (3e-4, 1e-2)
_PRINCIPALS_RIDGE = (1e-2, 3e-2)
_JITTER = 1e-5
_COSTATE_ERROR = 2e-3
_SAMPLE_ERROR = 0.1
_DAMPED_STEPS, _DAMPING = 3, 0.25


class Lagrangian(nn.Module):
    multiplier_size: Tensor
    hedged_with: Tensor
    policy_units: Tensor

    def __init__(self, strategy: Strategy, engine: Engine) -> None:
        super().__init__()
        self.strategy = strategy
        self.register_buffer("policy_units", policy_units(engine))
        names = ["policy", "payment", "rent"]
        if strategy.explicit:
            names += ["response", *(["initial_value", "hedge"] if strategy.reads_value else [])]
        self.leaders = [name for name in names if getattr(strategy, name) is not None]
        self.multiplier = (
            None if strategy.explicit else nn.Parameter(torch.zeros_like(strategy.response.weight))
        )
        self._ridges: dict[str, Tensor] = {}
        self.register_buffer("hedged_with", strategy.response.weight.detach().clone())
        self.register_buffer("multiplier_size", strategy.shift.new_tensor(NEGLIGIBLE))

    def __call__(self, engine: Engine, noise: Noise, strategy: Strategy | None = None) -> Rollout:
        """A rollout whose `principal_cost` and `multiplier_term` add up to L.

        An engine on other dates needs a `strategy` of its own, with the same weights.
        """
        strategy = self.strategy if strategy is None else strategy
        if self.multiplier is None:
            return engine.rollout(strategy, noise)
        multiplier = Multiplier(self.multiplier, float(self.multiplier_size), self.hedged_with)
        rollout = engine.rollout(strategy, noise, multiplier)
        if self.strategy.response.encoder is not None:
            ridge = self._ridge_gradient("response").to(self.multiplier)
            rollout.multiplier_term = rollout.multiplier_term + (self.multiplier * ridge).sum()
        return rollout

    def follow_growth(self) -> None:
        """Start the multiplier afresh, for networks whose features have changed."""
        self._ridges = {}
        self._reset_multiplier(self.strategy.response.weight.shape)
        self.hedged_with = self.strategy.response.weight.detach().clone()

    def _reset_multiplier(self, shape: torch.Size) -> None:
        self.hedged_with = self.hedged_with.new_zeros(shape)
        self.multiplier_size.fill_(NEGLIGIBLE)
        if self.multiplier is not None:
            self.multiplier = nn.Parameter(self.multiplier.new_zeros(shape))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        self._ridges = {}
        if (
            shape := state_dict.get(f"{prefix}hedged_with", self.hedged_with).shape
        ) != self.hedged_with.shape:
            self._reset_multiplier(shape)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def measure(self, engine: Engine, noise: Noise) -> Evaluation:
        """Simulate and differentiate in one go."""
        self.zero_grad()
        with torch.enable_grad():
            rollout = self(engine, noise)
            (rollout.principal_cost.mean() + rollout.multiplier_term).backward()
        return self.read(rollout)

    @torch.no_grad()
    def read(self, rollout: Rollout) -> Evaluation:
        """What a rollout says of L, after its backward pass."""
        weights, units = self.weights(), self._units()
        shards.average_gradients(weights)
        gradient = _flatten([torch.zeros_like(w) if w.grad is None else w.grad for w in weights]) * units
        value = float(rollout.principal_cost.mean()) + float(rollout.multiplier_term)
        followers = [] if self.multiplier is None else ["response"]
        ridge = _flatten([self._ridge_gradient(name) for name in self.leaders])
        return Evaluation(
            self.point(),
            value,
            gradient,
            self._metric(rollout, self.leaders),
            self._metric(rollout, followers),
            ridge / units[: len(ridge)],
            self._value_error(rollout),
        )

    def _value_error(self, rollout: Rollout) -> float:
        """With learned features the gradient takes p for exact, which it is to within a small share."""
        if not self.strategy.response.learned_features:
            return 0.0
        if self.multiplier is None:
            # The value keeps the sample's noise, which has been taken out of the gradient.
            return _SAMPLE_ERROR * float(rollout.control_benefit())
        return _COSTATE_ERROR * float(self.multiplier_size) * rollout.output_size("response")

    def trial_step(self, engine: Engine, noise: Noise) -> tuple[float, float]:
        """The agents' residual before and after one Gauss–Newton step, which is then taken back."""
        if self.multiplier is None:
            return 0.0, 0.0
        first = self.measure(engine, noise)
        if not first.finite:
            return math.inf, math.inf
        step, before = self.agents_step(first)
        self.move_to(first.point - step, first.follower_metric)
        after = self.agents_step(self.measure(engine, noise))[1]
        self.move_to(first.point, first.follower_metric)
        self.zero_grad()
        return before, after

    def take_damped_steps(self, engine: Engine, noise: Noise) -> None:
        """In a stiff game, the best response to idle agents' costs overshoots, and leaves no way back.

        Shorter steps build up the feedback under which whole ones succeed.
        """
        for _ in range(_DAMPED_STEPS):
            if (here := self.measure(engine, noise)).finite:
                self.move_to(here.point - _DAMPING * self.agents_step(here)[0], here.follower_metric)
        self.zero_grad()

    def agents_step(self, evaluation: Evaluation) -> tuple[Tensor, float]:
        """Their Gauss–Newton step, to be taken from a point, and its length."""
        whole, size = torch.zeros_like(evaluation.point), self.strategy.response.weight.numel()
        if not evaluation.finite:
            return whole, math.inf
        whole[-2 * size : -size] = step = evaluation.follower_metric.solve(evaluation.gradient[-size:])
        return whole, evaluation.follower_metric.norm(step)

    def weights(self) -> list[Tensor]:
        inner = [] if self.multiplier is None else [self.strategy.response.weight, self.multiplier]
        return [*(self._network(name).weight for name in self.leaders), *inner]

    def point(self) -> Tensor:
        return _flatten(self.weights()) / self._units()

    def _units(self) -> Tensor:
        """A point holds the policy's weights in the units of its components."""
        units = [torch.ones_like(weight) for weight in self.weights()]
        if "policy" in self.leaders:
            units[0] = units[0] * self.policy_units
        return _flatten(units)

    @torch.no_grad()
    def move_to(self, point: Tensor, follower_metric: Metric) -> None:
        weights, point = self.weights(), point * self._units()
        for weight, part in zip(weights, point.split([w.numel() for w in weights]), strict=True):
            weight.copy_(part.view_as(weight))
        if self.multiplier is not None:
            self.hedged_with.copy_(self.strategy.response.weight)
            size = follower_metric.norm(_flatten([self.multiplier]))
            if size < torch.inf:
                self.multiplier_size.fill_(size + NEGLIGIBLE)

    @torch.no_grad()
    def layout(self, engine: Engine) -> Layout:
        boxes = [self._box(engine, name) for name in self.leaders]
        low, high = (_flatten([box[side] for box in boxes]) for side in (0, 1))
        units = self._units()[: len(low)]
        return Layout(
            len(low), low / units, high / units, _flatten([self._unit_shift(name) for name in self.leaders])
        )

    def _unit_shift(self, name: str) -> Tensor:
        """Weights for a constant policy or z, or a linear payment. Tables of values get none."""
        network = self._network(name)
        change = torch.zeros_like(network.weight)
        if network.encoder is not None and name in ("policy", "response", "payment"):
            change[:, int(name == "payment")] = 1
        elif name == "policy":
            change += 1
        return change

    def _box(self, engine: Engine, name: str) -> tuple[Tensor, Tensor]:
        """A table's basis sums to one, so bounds on its weights bound the policy, and can be reached."""
        network, not_negative = self._network(name), engine.like.new_tensor([[0.0], [torch.inf]])
        bounds = {"policy": engine.policy_bounds, "rent": not_negative}.get(name)
        if bounds is None or network.encoder is not None:
            return torch.full_like(network.weight, -torch.inf), torch.full_like(network.weight, torch.inf)
        low, high = bounds
        if network.base is None:
            return low.expand_as(network.weight), high.expand_as(network.weight)
        base = network.base.table().clamp(low, high)
        supports = [base[column > 0] for column in network.basis.T]
        return torch.stack([low - s.amin(0) for s in supports]), torch.stack(
            [high - s.amax(0) for s in supports]
        )

    def _metric(self, rollout: Rollout, names: list[str]) -> Metric:
        grams = []
        for name in names:
            gram = rollout.gram(name).cpu()
            if self._network(name).encoder is not None:
                gram = gram + self._ridge(name)
                gram.diagonal(dim1=1, dim2=2).add_(_JITTER / self._network(name).weight.shape[0])
            grams.append(gram)
        return Metric(grams, [self._network(name).weight.numel() for name in names])

    def _ridge(self, name: str) -> Tensor:
        if name not in self._ridges:
            ridge = _PRINCIPALS_RIDGE if name in self.leaders else _AGENTS_RIDGE
            form = self._network(name).ridge(*ridge)
            self._ridges[name] = torch.block_diag(*form)[None] if name == "payment" else form
        return self._ridges[name]

    def _ridge_gradient(self, name: str) -> Tensor:
        """The gradient of half the ridge penalty."""
        weight = self._network(name).weight
        if self._network(name).encoder is None:
            return torch.zeros_like(weight)
        form = self._ridge(name)
        return (form @ weight.to(form).view(*form.shape[:2], -1)).view_as(weight)

    def _network(self, name: str) -> Network:
        network: Network = getattr(self.strategy, name)
        return network


def _flatten(tensors: list[Tensor]) -> Tensor:
    parts = [tensor.detach().flatten().to("cpu", torch.float64) for tensor in tensors]
    return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)
