"""Finitely many independent agents, who play the mean field's control and make up the crowd.

One agent's gain is about slope² / (2 curvature) of her cost in a correction to her control. As that control
is her best among infinitely many, the slope is small, and the dates of a correction hardly interact.

Every agent gives a sample of the slope in one simulation: each weighs her correction and her cost by a
random sign, so that what she does to the others cancels in the mean. Populations come in mirrored pairs.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from stackelberg_mfg.analysis.diffusions.play import Choice, Correction, Play
from stackelberg_mfg.analysis.finding import Crowd, NotApplicable
from stackelberg_mfg.analysis.subject import Subject
from stackelberg_mfg.engine.memory import available_bytes
from stackelberg_mfg.engine.noise import Noise, Size
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.engine.user_units import times
from stackelberg_mfg.equations.state_bounds import absorbs
from stackelberg_mfg.equations.typed import own_dim
from stackelberg_mfg.settings import Settings

_PAIRS = 8
_COMFORTABLE_BYTES = 6e8


@dataclass
class _Slopes:
    """Of her cost in the correction's weights (pairs, dates, components, features), and their Gram matrix."""

    samples: Tensor
    gram: Tensor

    def gain(self, features: int) -> tuple[Estimate, Tensor]:
        """Σ slopeᵀ G⁻¹ slope / 2 in the first features, and the weights that it takes.

        Only products of different samples count, so that their noise adds nothing to the mean.
        """
        slopes, count = self.samples[..., :features], len(self.samples)
        steps = torch.linalg.solve(self.gram[..., :features, :features], slopes[..., None])[..., 0]
        products = (slopes.flatten(1) @ steps.flatten(1).T / 2).fill_diagonal_(0)
        left_out = (products.sum() - 2 * products.sum(1)) / ((count - 1) * (count - 2))
        jackknife = float(left_out.std()) * (count - 1) / math.sqrt(count)
        return Estimate(max(float(left_out.mean()), 0.0), jackknife), -steps.mean(0)


class FewInDiffusion:
    def __init__(self, subject: Subject) -> None:
        if absorbs(subject.game):
            raise NotApplicable("particles are absorbed in shares, and so are no agents of a finite game")
        self.play = play = Play(subject)
        self.engine, self.sizing = play.engine, play.engine.sizing()
        self.encoder = play.encoder()
        self.usual = [self._statistics(choice).mean(0) for choice in play.limit]
        # Whether a correction costs all agents about the same, so that nobody's own cost need be measured.
        self.alike = bool((play.usual_curvatures * play.scales[:, None] ** 2 - 1).abs().mean() < 0.1)
        self.generator = torch.Generator().manual_seed(play.seed)

    def among(self, agents: int) -> Crowd:
        play = self.play
        # A large crowd's effect is small, so it gets more paths.
        paths = play.size.agents * play.size.populations * (agents / 10) ** 0.3
        size = Size(agents, max(1, min(round(paths / agents), int(_COMFORTABLE_BYTES / self._bytes(agents)))))
        pairs = [
            [play.draw(size, 1000 + pair, balanced=False, mirrored=side) for side in (False, True)]
            for pair in range(_PAIRS)
        ]
        with torch.no_grad():
            cost = Estimate.of(torch.cat([torch.add(*map(play.principal_cost, pair)) / 2 for pair in pairs]))
        cost = Estimate(play.units.principal_total(cost.value), cost.stderr * play.units.principal_cost.unit)
        try:
            play.require_costs()
        except NotApplicable as reason:
            return Crowd(cost, obstacle=str(reason))
        if self._bytes(agents) > available_bytes("cpu") / 2:
            return Crowd(cost, obstacle=f"the slope of a cost among {agents} agents does not fit in memory")

        slopes = self._slopes(pairs)
        gain, weights = slopes.gain(slopes.gram.shape[-1])
        bends = []
        for noise in (noise for side in zip(*pairs, strict=True) for noise in side):
            bends.append(self._curvature(weights, noise))
            bend = Estimate.of(torch.tensor(bends))
            if len(bends) > 1 and bend.stderr < 0.03 * bend.value:
                break
        if not bend.value > 2 * bend.stderr:
            return Crowd(cost, obstacle=f"among {agents} agents her cost does not clearly curve upward")

        def scaled(gain: Estimate) -> Estimate:
            stderr = math.hypot(gain.stderr, gain.value * bend.stderr / bend.value)
            return times(
                Estimate(gain.value, stderr), play.units.agent_cost.unit / bend.value / self.engine.dt
            )

        # Under common noise even the mean field's control watches the crowd.
        alone = None if play.common_noise else scaled(slopes.gain(self.encoder.features)[0])
        return Crowd(cost, scaled(gain), alone)

    def _bytes(self, agents: int) -> float:
        """Of one population with its gradient."""
        settings = Settings(solver="explicit_payment", precision=8 * self.engine.like.element_size())
        return self.sizing.step_bytes(settings, Size(agents)) - self.sizing.step_bytes(settings, Size(0))

    @torch.enable_grad()
    def _slopes(self, pairs: list[list[Noise]]) -> _Slopes:
        samples, grams = list[Tensor](), list[Tensor]()
        for pair in pairs:
            signs = self._signs(*pair[0].initial.shape[:2])
            slopes, moments = zip(*(self._slope(noise, signs) for noise in pair), strict=True)
            samples.append(torch.stack(slopes).mean(0))
            grams += moments
        gram = torch.stack(grams).mean(0)
        ridge = 1e-4 * gram.diagonal(dim1=-2, dim2=-1) + 1e-12
        ridge[..., : self.encoder.features] += 1e-6
        ridge[..., self.encoder.features - self.encoder.hidden : self.encoder.features] += 1e-3
        return _Slopes(torch.stack(samples), gram + torch.diag_embed(ridge))

    def _slope(self, noise: Noise, signs: Tensor) -> tuple[Tensor, Tensor]:
        weights, grams = [], []

        def correction(date: int, choice: Choice) -> Tensor:
            features, free = self._features(date, choice)
            rows = features.flatten(0, 1)
            grams.append(
                ((free * self._stiffness(date, choice)).flatten(0, 1).T[:, None] * rows.T) @ rows / len(rows)
            )
            weights.append(features.new_zeros(choice.alpha.shape[-1], rows.shape[1], requires_grad=True))
            return signs[..., None] * free * (features @ weights[-1].T)

        costs = self.play.costs(noise, correction)[0]
        slopes = torch.autograd.grad((signs * costs).mean(), weights, materialize_grads=True)
        return torch.stack(slopes).double(), torch.stack(grams).double()

    def _signs(self, populations: int, agents: int) -> Tensor:
        """Uncorrelated and of unit variance, yet with the same sum in every population, which saves noise."""
        order = torch.rand(populations, agents, generator=self.generator).argsort(1)
        signs = (1 - 2 * (order % 2)) * math.sqrt(1 - 1 / agents) + math.sqrt(1 / agents)
        return signs.to(self.engine.like)

    @torch.no_grad()
    def _curvature(self, weights: Tensor, noise: Noise) -> float:
        """Of the cost of one agent in each population, along her correction, per unit of its mean square."""
        (populations, agents, _), changes, squares = noise.initial.shape, list[Tensor](), list[Tensor]()
        picks = torch.randint(agents, (populations, 1), generator=self.generator)
        deviates = (torch.arange(agents) == picks).to(self.engine.like)

        def recorded(date: int, choice: Choice) -> Tensor:
            features, free = self._features(date, choice)
            changes.append(deviates[..., None] * free * (features @ weights[date].to(features).T))
            squares.append((self._stiffness(date, choice) * changes[-1].double() ** 2).sum())
            return 0 * changes[-1]

        def cost(correction: Correction) -> float:
            return float((deviates * self.play.costs(noise, correction)[0].double()).sum()) / populations

        middle = cost(recorded)
        square = float(sum(squares)) * self.engine.dt / populations
        if square == 0:
            return 1.0
        # The step that she would take, unless rounding would hide it.
        least = torch.finfo(deviates.dtype).eps ** 0.25 * math.sqrt(2 * self.play.worth / square)
        length = max(1 / self.engine.dt, least)
        ends = cost(lambda date, _: length * changes[date]) + cost(lambda date, _: -length * changes[date])
        return (ends - 2 * middle) / (length**2 * square)

    @torch.no_grad()
    def _features(self, date: int, choice: Choice) -> tuple[Tensor, Tensor]:
        """Of her own state and then of the crowd; and the components of her control that no bound holds."""
        own = self.encoder.begin(torch.clone)(date, self.play.inputs(choice)).mT
        crowd = self._statistics(choice) - self.usual[date]
        crowd = (self.play.membership(choice.x)[..., None] * crowd[..., None, :]).flatten(2)
        bounds, alpha = self.engine.hamiltonian.bounds, choice.alpha
        free = own[..., :1] if bounds is None else ((alpha > bounds[0]) & (alpha < bounds[1])).to(alpha)
        return torch.cat([own, crowd], -1), free

    def _stiffness(self, date: int, choice: Choice) -> Tensor | float:
        """What a correction costs each agent, relative to the usual one."""
        if self.alike:
            return 1.0
        return (self.play.curvatures(choice) * self.play.scales[date] ** 2).clamp_min(1e-2)

    def _statistics(self, choice: Choice) -> Tensor:
        variance = choice.mu.variance[..., : own_dim(self.play.equations)]
        return torch.cat([self.play.equations.statistics(choice.mu), variance], -1)
