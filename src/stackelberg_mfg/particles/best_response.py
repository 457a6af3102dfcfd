"""Exploitability: what one agent gains by deviating, against a frozen policy, payment and population.

She adds networks of her own to the recommended control, and minimises her simulated cost directly: first on
fixed features, then on features that she learns. She does so from that control, and from the best of many
distant aims. No Hamiltonian and no z enter that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from stackelberg_mfg.engine.architecture import Architecture
from stackelberg_mfg.engine.guide import Guide
from stackelberg_mfg.engine.noise import Noise, Size, seed_of
from stackelberg_mfg.engine.score import Estimate
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.typed import type_count
from stackelberg_mfg.networks.encoders import FixedEncoder
from stackelberg_mfg.networks.network import ForwardPass, Network
from stackelberg_mfg.numerics.evaluation import Evaluation, Layout
from stackelberg_mfg.numerics.metric import Metric
from stackelberg_mfg.numerics.search import NonFiniteError, Search
from stackelberg_mfg.particles import control_scan, distant_aims
from stackelberg_mfg.particles.deviations import Change, gains_of_copies
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.ensemble import Ensemble
from stackelberg_mfg.particles.euler import Step
from stackelberg_mfg.particles.following import best_following
from stackelberg_mfg.particles.learned_deviation import Slopes, fit_features
from stackelberg_mfg.particles.networks import NetworkBuilder
from stackelberg_mfg.particles.paths import Trajectories

_MOST_EVALUATIONS = 25
_REPLICATES = 8
# Features are learned on so many paths.
_PATHS_A_COMPONENT, _MOST_PATHS = 320, 4096
# A gain below this share of what her control is worth will not come near the certificate's threshold.
_NEGLIGIBLE = 3e-5


def deviation_width(strategy: Strategy) -> str:
    if strategy.explicit:
        return (
            f"A deviation trained from the recommended control, and a scan of the Hamiltonian over "
            f"{control_scan.CONTROLS} controls, out to the bounds or to "
            f"{control_scan.REACH:g} times their size."
        )
    return (
        f"A deviation trained in all its layers, from the recommended control and from the best of "
        f"{distant_aims.AIMS} aims up to {distant_aims.FARTHEST:g} spreads away."
    )


class BestResponse:
    def __init__(
        self,
        diffusion: Diffusion,
        strategy: Strategy,
        architecture: Architecture,
        size: Size,
        seed: int,
        control_benefit: float,
    ) -> None:
        self.diffusion, self.strategy, self.seed, self.benefit = diffusion, strategy, seed, control_benefit
        # A copy and her original share nearly all noise, so half the agents are plenty.
        self.size, self.own_seed = (
            Size(max(size.agents // 2, 64), size.populations),
            seed_of(seed, "best_response"),
        )
        self.builder = NetworkBuilder(diffusion, architecture, self.own_seed)
        self.noise = diffusion.draw(self.size, self.own_seed)

    def gain(self) -> Estimate:
        diffusion, strategy, near = self.diffusion, self.strategy, self._gain_from(None)
        with torch.no_grad():
            paths = Trajectories(Ensemble(diffusion, self.noise), strategy)
        if strategy.explicit:
            return near.or_surely_more(control_scan.scan_gain(paths, self.own_seed))
        aims = (
            distant_aims.best_aim(paths, strategy, self.noise, self.own_seed, label)
            for label in range(type_count(diffusion.game))
        )
        return near.or_surely_more(*(self._gain_from(steering) for steering in aims if steering))

    def guided_gain(self, guide: Guide) -> Estimate | None:
        following = best_following(
            self.diffusion, self.strategy, self.noise, guide, 5 * _NEGLIGIBLE * self.benefit
        )
        return self._gain_from(following) if following else None

    def _gain_from(self, steering: Change | None) -> Estimate:
        diffusion, strategy = self.diffusion, self.strategy
        network = self.builder.response(strategy.reads_value, diffusion.game.control_dim).to(diffusion.like)
        deviation = _Deviation(diffusion, strategy, network, steering)
        deviation.train(self.noise, self.benefit)
        if not strategy.explicit:
            deviation.learn_features(self.noise, self.benefit, self.own_seed)
        return deviation.gain_on_fresh_noise(self.size, self.seed)


@dataclass
class _Deviation:
    diffusion: Diffusion
    strategy: Strategy
    network: Network
    steering: Change | None

    def gains(
        self,
        noise: Noise,
        shares: tuple[float, ...] = (1.0,),
        nudges: Tensor | None = None,
        wariness: float = 0.0,
    ) -> tuple[Tensor, ForwardPass, Trajectories]:
        """Her gain in each population from each share of the network's output. `nudges` are added to it.

        `wariness` times the variance of that mean is taken from it.
        """
        members, like = noise.initial.shape[1], self.diffusion.like
        copies = members // len(shares)
        weights = torch.cat([like.new_zeros(members), like.new_tensor(shares).repeat_interleave(copies)])[
            :, None
        ]
        ensemble = Ensemble(self.diffusion, noise, torch.arange(copies).repeat(len(shares)))
        forward, added = ensemble.forward_pass(self.network), () if nudges is None else nudges.unbind()
        if self.steering:
            # Her features are measured from where she goes, not from the members.
            forward = ForwardPass(
                self.network, ensemble.populations, lambda x: x[..., members:].mean((-3, -1), True)
            )

        def change(step: Step) -> Tensor:
            own = weights * forward(step.date, step.inputs)
            own = own + self.steering(step) if self.steering else own
            return own + added[step.date] if added else own

        gains, paths = gains_of_copies(ensemble, self.strategy, change, nearby=not self.steering)
        gains = gains.unflatten(1, (len(shares), copies))
        doubt = wariness * gains.var(-1) / gains[:, 0].numel() if wariness else 0
        return (gains.mean(-1) - doubt).T, forward, paths

    def gain_on_fresh_noise(self, size: Size, seed: int) -> Estimate:
        """Half and full deviations give a parabola, whose best point sheds what she learned of the training
        sample's noise. From a distant aim, the full one is taken."""
        gains: list[Tensor] = []
        while sum(gain.shape[1] for gain in gains) < _REPLICATES:
            noise = self.diffusion.draw(
                size.batch(self.diffusion.path_length), seed_of(seed, "best_response", 1 + len(gains))
            )
            with torch.no_grad():
                gains.append(
                    size.replicates(self.gains(noise, (1.0,) if self.steering else (0.5, 1.0))[0].double())
                )
        if self.steering:
            return Estimate.of(torch.cat(gains, 1)[0])
        half, full = torch.cat(gains, 1)
        slope, bend = 4 * half - full, 4 * half - 2 * full
        share = (
            (slope.mean() / (2 * bend.mean())).clamp(0, 1) if bend.mean() > 0 else (full.mean() > 0).double()
        )
        return Estimate.of(share * slope - share**2 * bend + 0.0)

    def slopes(self, noise: Noise) -> tuple[Slopes, float]:
        """Of each copy's gain on each date, and the mean square of the members' controls."""
        diffusion, (populations, members, _) = self.diffusion, noise.initial.shape
        nudges = diffusion.like.new_zeros(
            diffusion.dates, populations, 2 * members, diffusion.game.control_dim
        )
        with torch.enable_grad():
            gains, forward, paths = self.gains(noise, nudges=nudges.requires_grad_())
            by_control, *by_state = torch.autograd.grad(
                gains.sum() * members, [nudges, *paths.state_on_date[1:]]
            )
        parts = (
            torch.stack(forward.inputs).mT,
            by_control / diffusion.dt,
            torch.stack(by_state) + paths.costates,
        )
        efforts = (paths.controls.detach() - diffusion.hamiltonian.neutral)[:, :, :members]
        slopes = Slopes(*(part.detach()[:, :, members:].flatten(1, 2).nan_to_num(0, 0, 0) for part in parts))
        return slopes, float(efforts.square().sum(-1).mean())

    def learn_features(self, noise: Noise, control_benefit: float, seed: int) -> None:
        """Add a network on learned features, if what is left of her cost's slope promises a gain."""
        diffusion, T, (populations, members, m) = self.diffusion, self.diffusion.game.T, noise.initial.shape
        slopes, effort = self.slopes(noise)
        # A control α that is worth B has a cost of curvature k = 2B / α²T, and a slope s gains s²T / 2k.
        worth = max(effort, 1e-4 * float(diffusion.unit.mean() / T) ** 2) * (T / (2 * control_benefit)) ** 2
        if not worth * slopes.by_control.square().sum(-1).mean() > _NEGLIGIBLE:
            return
        draws = min(_PATHS_A_COMPONENT * m, _MOST_PATHS) // (populations * members)
        more = [
            self.slopes(diffusion.draw(Size(members, populations), seed + draw))[0]
            for draw in range(1, draws)
        ]
        slopes = Slopes(*(torch.cat(parts, 1) for parts in zip(slopes, *more, strict=True)))
        features, explained = fit_features(slopes, seed)
        if worth * explained > _NEGLIGIBLE:
            base = self.network.requires_grad_(False)
            self.network = Network(base.basis, base.weight.shape[2], features, base=base).to(diffusion.like)
            self.train(noise, control_benefit)

    def train(self, noise: Noise, control_benefit: float) -> None:
        """The last layer, by quasi-Newton steps."""
        network, weight = self.network, self.network.weight
        unbounded = torch.full((weight.numel(),), torch.inf, dtype=torch.float64)
        layout, search = Layout(weight.numel(), -unbounded, unbounded), Search(tolerance=0.05)
        if isinstance(network.encoder, FixedEncoder):
            with torch.no_grad():
                centre, variance = self.gains(noise)[1].input_statistics()
            network.encoder.standardise(variance, centre)
        idle, metric, best = 0, None, (-torch.inf if self.steering else 0.0, torch.zeros_like(unbounded))
        # If she chooses her noise, she could otherwise bet without limit on the luck of this sample.
        wariness = (
            1 / (_NEGLIGIBLE * control_benefit) if self.diffusion.hessian and not self.steering else 0.0
        )
        for _ in range(_MOST_EVALUATIONS):
            with torch.enable_grad():
                gains, forward, paths = self.gains(noise, wariness=wariness)
                (gradient,) = torch.autograd.grad(-gains.mean(), weight)
            if metric is None:
                if self.steering:
                    forward.features = [part[..., paths.ensemble.members :] for part in forward.features]
                moments = forward.moments(paths.ensemble.members) + 1e-5 * torch.eye(weight.shape[1]).to(
                    weight
                )
                metric = Metric([network.gram(moments).cpu() + network.ridge(1e-3, 1e-2)], [weight.numel()])
                assert paths.played is not None
                controls = paths.played if self.steering else paths.controls
                search.region.radius = 0.02 * (float(controls.detach().square().mean().sqrt()) or 1.0)
            # Copies, as the search keeps points while the weight moves on.
            point, gradient = (v.detach().flatten().double().cpu().clone() for v in (weight, gradient))
            gain = float(gains.detach().mean())
            try:
                proposal = search.advance(Evaluation(point, -gain, gradient, metric, Metric([], [])), layout)
            except NonFiniteError:
                break
            idle = idle + 1 if abs(gain - best[0]) < 0.005 * abs(best[0]) else 0
            best = (gain, point) if gain > best[0] else best
            negligible = search.moves >= 4 and 0 <= best[0] < _NEGLIGIBLE * control_benefit
            if search.done or idle >= 2 or negligible:
                break
            weight.data.copy_(proposal.view_as(weight))
        weight.data.copy_(best[1].view_as(weight))
