"""The derivative of each agent's residual R in every weight, along paths that are held fixed.

Along a fixed path R = y0 + Σ (p·ΔX − H dt + Γ·(ΔW² − Δt)) − g + U(ξ), and the control minimises H. So
∂R/∂p is the shock σΔW and ∂R/∂λ is −∂H/∂λ dt, and nothing is carried back through time. Where R vanishes,
that is also the derivative at fixed noise, but for the population's own move.
"""

import torch
from torch import Tensor
from torch.func import functional_call, grad, vmap

from stackelberg_mfg.engine.rollout import Linearisation
from stackelberg_mfg.equations.hamiltonian import derivative, per_agent
from stackelberg_mfg.equations.payment import is_invertible
from stackelberg_mfg.networks.network import ForwardPass, Network
from stackelberg_mfg.networks.spline_skip import SplineSkip
from stackelberg_mfg.particles.costs import PathCosts


@torch.no_grad()
def linearise(costs: PathCosts) -> Linearisation:
    """For a simulation without copies, of networks that treat each agent by herself."""
    paths, ensemble, strategy = costs.paths, costs.ensemble, costs.paths.strategy
    ones = torch.ones_like(costs.cost)[None, ..., None]
    # ∂R/∂output for each network, shaped (dates, populations, agents, outputs).
    slopes = {"response": ensemble.own_shocks, "initial_value": ones}
    if ensemble.common_shocks is not None:
        slopes["hedge"] = ensemble.common_shocks.expand_as(ensemble.own_shocks)
    if strategy.payment is not None:
        slopes["payment"] = (ones * _marginal_utility(costs)).expand(len(strategy.payment.basis), -1, -1, -1)
    blocks, by_features = {}, {}
    if strategy.curvature is not None:
        products, read = ensemble.shock_products, strategy.curvature.weight.shape[1]
        features = torch.stack([features[:, :read] for features in paths.passes["response"].features])
        blocks["curvature"] = _last_layer(strategy.curvature.basis, features, products)
        by_features["response"] = products @ strategy.curvature.in_time().mT[:, None]
    for name, slope in slopes.items():
        blocks[name] = _through_network(paths.passes[name], slope, by_features.get(name))
    policy_metric = None
    if strategy.policy is not None:
        blocks["policy"], policy_metric = _policy(costs, strategy.policy)
    return Linearisation(blocks, policy_metric)


def _marginal_utility(costs: PathCosts) -> Tensor | float:
    if is_invertible(costs.game):
        return 1.0
    with torch.enable_grad():
        payment = costs.payment.detach().requires_grad_()
        return derivative(costs.game.utility(payment), payment, graph=False)[..., None]


def _policy(costs: PathCosts, network: Network) -> tuple[Tensor, Tensor]:
    """The policy's columns, and the mean square of a change of λ as a quadratic form in its weights."""
    paths, hamiltonian = costs.paths, costs.paths.diffusion.hamiltonian
    x, alpha, p = costs.x.detach(), paths.controls.detach(), paths.costates.detach()
    shared, final = paths.shared.detached(), paths.final_state.detach()
    mu, last = shared.running(costs.ensemble.flow(x, alpha)), costs.ensemble.population(len(x), final)
    with torch.enable_grad():
        lam = paths.policy.detach().expand(*paths.states.shape[:-1], -1).clone().requires_grad_()
        g = costs.game.terminal_cost(final, shared.before_trade(last), lam[-1])
        total = hamiltonian(costs.t, x, alpha, p, mu, lam[:-1]).sum(0) * costs.dt + per_agent(g, final)
        slope = -derivative(total, lam, graph=False)
    if network.encoder is None:
        basis, components = network.basis, torch.eye(lam.shape[-1]).to(lam)
        columns = _last_layer(basis, torch.ones_like(lam[..., :1]).mT, slope)
        return columns, torch.kron(basis.T @ basis / len(basis), components)
    if (bounds := paths.diffusion.policy_bounds) is not None:
        slope = slope * ((lam > bounds[0]) & (lam < bounds[1]))
    # With random signs, the square of a sum over dates is on average the sum of the squares.
    signs = 2 * torch.randint(2, lam.shape, generator=torch.Generator().manual_seed(0)).to(lam) - 1
    columns, change = (_through_network(paths.passes["policy"], values) for values in (slope, signs))
    return columns, change.T @ change / (len(change) * len(lam))


def _last_layer(basis: Tensor, features: Tensor, slope: Tensor) -> Tensor:
    """Σ basis ⊗ features ⊗ slope over the dates, for features (dates, populations, features, agents)."""
    dates, populations, agents, outputs = slope.shape
    by_agent = (
        features.expand(-1, -1, -1, agents).permute(1, 3, 2, 0).reshape(populations * agents, -1, dates)
    )
    weighted = slope.flatten(1, 2).transpose(0, 1)[:, :, None] * basis[:, :, None]
    return (by_agent @ weighted.flatten(2)).unflatten(2, (-1, outputs)).transpose(1, 2).flatten(1)


def _through_network(forward: ForwardPass, slope: Tensor, by_features: Tensor | None = None) -> Tensor:
    """Each agent's gradient of Σ slope·output + by_features·features: in the last layer, then the hidden."""
    network, encoder = forward.network, forward.network.encoder
    assert isinstance(encoder, SplineSkip)
    last = _last_layer(network.basis, torch.stack(forward.features), slope)

    layers, read = encoder.layers, encoder.layers.features
    slope = slope @ network.in_time()[:, None, :read].mT
    slope = slope if by_features is None else slope + by_features[..., :read]
    inputs = torch.stack(forward.inputs).detach().mT.expand(*slope.shape[:-1], -1)
    weights = {name: weight.detach() for name, weight in layers.named_parameters()}
    of_one_agent = grad(lambda weights, path, slope: (functional_call(layers, weights, path) * slope).sum())
    hidden = vmap(of_one_agent, (None, 1, 1))(weights, inputs.flatten(1, 2), slope.flatten(1, 2))
    return torch.cat([last, *(block.flatten(1) for block in hidden.values())], 1)
