"""A fresh population, with what each agent's path says that her p should have been."""

import torch
from torch import Tensor

from stackelberg_mfg.engine.noise import Noise
from stackelberg_mfg.engine.strategy import Strategy
from stackelberg_mfg.equations.hamiltonian import derivative
from stackelberg_mfg.networks.regression import Examples
from stackelberg_mfg.particles.costate_errors import CostateErrors
from stackelberg_mfg.particles.costate_scale import costate_scale_of
from stackelberg_mfg.particles.diffusion import Diffusion
from stackelberg_mfg.particles.paths import Trajectories
from stackelberg_mfg.particles.pathwise_errors import pathwise_errors
from stackelberg_mfg.particles.principals_noise import hedged_rollout

LEAST_AGENTS_PER_COMPONENT = 25


class Targets:
    """That is the gradient of her own value or, under an explicit payment, what suits the principal best."""

    def __init__(self, diffusion: Diffusion, strategy: Strategy, noise: Noise) -> None:
        self.hamiltonian, self.members = diffusion.hamiltonian, noise.initial.shape[1]
        if strategy.explicit:
            paths, errors = _principals_slopes(diffusion, strategy, noise)
        elif not diffusion.integrable:
            paths, errors = pathwise_errors(diffusion, strategy, noise)
        else:
            measured = CostateErrors(diffusion, strategy, noise, self.members)
            paths, errors = measured.paths, measured.errors
        self.t, self.mu = (
            diffusion.times[:-1],
            paths.shared.detached().running(
                paths.ensemble.flow(paths.states[:-1].detach(), paths.controls.detach())
            ),
        )
        self.x, self.lam, self.controls, p = (
            path[: diffusion.dates, :, : self.members].detach()
            for path in (paths.states, paths.policy, paths.controls, paths.whole_costates)
        )
        errors = paths.ensemble.types.each(_without_linear_noise, errors, noise.own)
        if strategy.explicit:
            masks = (1.0 if mask is None else mask for mask in paths.ensemble.types.masks(p))
            errors = torch.stack([mask * errors @ self._stiffness(diffusion, p, mask) for mask in masks]).sum(
                0
            )
        # Γ is too noisy along single paths, so its targets are its present values.
        self.costates = p - torch.nn.functional.pad(errors, (0, p.shape[-1] - errors.shape[-1]))
        self.scale = scale = costate_scale_of(strategy)
        outputs = scale.outputs(p) + scale.per_output(self.costates - p, p) if scale else self.costates
        self.benefit = float(
            self.hamiltonian.benefit(self.t, self.x, self.controls, p, self.mu, self.lam).detach().mean()
        )

        forward, encoder = paths.passes["response"], strategy.response.encoder
        assert encoder is not None
        inputs, fixed = (
            torch.stack([own[:, :rows, : self.members].detach() for own in values])
            for values, rows in ((forward.inputs, None), (forward.features, encoder.features))
        )
        self.examples = Examples(*(own.transpose(1, 2).flatten(2) for own in (inputs, fixed, outputs.mT)))

    @torch.no_grad()
    def gain(self, costates: Tensor) -> float:
        """What acting on these, shaped like `examples.targets`, saves: as a share of the control's worth."""
        p = costates.unflatten(2, (-1, self.members)).permute(0, 2, 3, 1)
        if self.scale:
            m = self.x.shape[-1]
            p = torch.cat([self.scale.costate(p)[..., :m], self.costates[..., m:]], -1)
        before, after = (
            self.hamiltonian(self.t, self.x, alpha, self.costates, self.mu, self.lam)
            for alpha in (self.controls, self._control(p))
        )
        return float((before - after).mean()) / self.benefit

    def _control(self, p: Tensor) -> Tensor:
        return self.hamiltonian.best(self.t, self.x, p, self.mu, self.lam, self.controls)

    @torch.enable_grad()
    def _stiffness(self, diffusion: Diffusion, p: Tensor, among: Tensor | float) -> Tensor:
        """The inverse of the mean of −∂b/∂p, which is the curvature in p of what an incentive costs."""
        p = p.clone().requires_grad_()
        drift = diffusion.drift(self.t, self.x, self._control(p), self.mu, self.lam)
        weights = among / torch.as_tensor(among).mean()
        rows = [(weights * derivative(part, p, graph=False)).mean((0, 1, 2)) for part in drift.unbind(-1)]
        inverse: Tensor = torch.linalg.pinv(-torch.stack(rows).nan_to_num(0, 0, 0), rtol=1e-4)
        return inverse


@torch.enable_grad()
def _principals_slopes(diffusion: Diffusion, strategy: Strategy, noise: Noise) -> tuple[Trajectories, Tensor]:
    """The derivative of her cost in each agent's p, per agent and unit of time."""
    rollout, steps = hedged_rollout(diffusion, strategy, noise)
    total = (rollout.principal_cost.mean() + rollout.multiplier_term) * rollout.costs.cost.numel()
    slopes = torch.autograd.grad(total, [step.p for step in steps], materialize_grads=True)
    emphasis = rollout.ensemble.types.emphasis
    return rollout.paths, torch.stack(slopes) / (
        diffusion.dt if emphasis is None else diffusion.dt * emphasis[:, None]
    )


def _without_linear_noise(errors: Tensor, shocks: Tensor) -> Tensor:
    """Take out the part that is linear in the shocks to come, which is all the noise of a linear game."""
    if errors[0, ..., 0].numel() < LEAST_AGENTS_PER_COMPONENT * errors.shape[-1]:
        return errors
    noise, cleaned = torch.zeros_like(errors[0].flatten(0, 1)), errors.clone()
    for date in reversed(range(len(errors))):
        causes = torch.cat([shocks[date].flatten(0, 1), noise], 1).double()
        causes = causes / causes.norm(dim=0).clamp_min(1e-30)
        gram = causes.T @ causes + 1e-8 * torch.eye(causes.shape[1]).to(causes)
        slopes = torch.linalg.solve_ex(gram, causes.T @ errors[date].flatten(0, 1).double()).result
        noise = (causes @ slopes).to(errors)
        cleaned[date] -= noise.view_as(errors[date])
    return cleaned
