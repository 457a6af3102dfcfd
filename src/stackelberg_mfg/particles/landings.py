"""Other places where an agent's last step might have landed, over which to average a terminal cost."""

import torch
from torch import Tensor

from stackelberg_mfg.particles.cubature import cubature_for
from stackelberg_mfg.particles.paths import Trajectories

_PAIRS = 16
_MANY_COMPONENTS = 40
# A prime, so that its multiples spread over any population.
_STRIDE = 7919


def other_last_shocks(paths: Trajectories, originals: Tensor) -> Tensor:
    """Members' shocks of evenly spread sizes, and their opposites: (populations, landings, agents, m)."""
    members = paths.ensemble.members
    shocks = paths.ensemble.own_shocks[-1, :, :members]
    pairs = _PAIRS if shocks.shape[-1] <= _MANY_COMPONENTS else _PAIRS // 2
    strata = torch.arange(pairs).to(originals)[:, None] * members // pairs
    by_size = cubature_for(paths).reach(shocks).argsort(stable=True)
    chosen = shocks.take_along_dim(by_size[..., None], 1)[:, (originals * _STRIDE + strata) % members]
    return torch.cat([chosen, -chosen], 1)
