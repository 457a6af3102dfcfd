"""How much better the principal could do than a policy: nearby, and in the valleys that a search met."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from stackelberg_mfg.bellman.discretisation.multiplicity import curves_of
from stackelberg_mfg.bellman.principal.descent import Choice
from stackelberg_mfg.bellman.principal.local_search import ROUGH, SEARCH_LEAVES
from stackelberg_mfg.bellman.principal.policy_search import PolicySearch
from stackelberg_mfg.bellman.principal.progress import Progress
from stackelberg_mfg.engine.findings import LocalOptimum, Valleys
from stackelberg_mfg.engine.score import Array

_Result = TypeVar("_Result")
_MOST_STEPS = 12


def finish(steps: Generator[Choice, None, _Result]) -> _Result:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: _Result = end.value
            return result


@dataclass(frozen=True)
class Optimality:
    """`distance` is how far her cost keeps falling, as a share of the size of her choice."""

    distance: float
    valleys: Valleys

    @classmethod
    @torch.no_grad()
    def of(cls, search: PolicySearch, progress: Progress, own: Choice, descend: bool = True) -> "Optimality":
        """Without `descend`, `own` is no member of the search's family, and is only compared with it."""
        bottom = own
        if descend and own.solved.found:
            anywhere = search.nodes.scans_cheaply or own.solved.flow.controls.shape[1] > 1
            descent = replace(search.descent(progress, SEARCH_LEAVES, anywhere), most_steps=_MOST_STEPS)
            bottom = finish(descent.run(own))
        size = max(search.distance(own.weights, search.policies.flat(search.scale.origin)), 0.5)
        distance = search.distance(own.weights, bottom.weights) / size
        if not own.solved.found or (descend and bottom is own):
            distance = math.nan  # No descent could begin.

        optima, gain = [(bottom.cost, _mean_policy(bottom))], progress.gain(bottom.cost)
        for other in progress.optima:
            if descend and search.distance(other.weights, bottom.weights) < 0.1 * size:
                continue
            cost, policy = other.cost, other.weights[search.policies.row_of_date[:-1]].mean(1).numpy()
            if other.weights.shape[1] == 1 and cost < bottom.cost + 0.05 * gain:
                # A rival this close must be judged on nodes as fine as the answer's.
                solved = search.nodes.fit(search.policy(other.weights), other.start, ROUGH / 10, True, 1)
                cost = Choice(other.weights, solved).cost
            optima.append((cost, policy))
        optima = sorted((pair for pair in optima if pair[0] < math.inf), key=lambda pair: pair[0])
        best = min(cost for cost, _ in optima) if optima else own.cost
        # The smaller gain counts, against no policy or against the one that she would pick if nobody reacted.
        gain = min(progress.gain(best), replace(progress, reference=progress.unregulated).gain(best))
        missed = max(own.cost - best, 0.0) if own.solved.found else 0.0
        return cls(
            distance, Valleys(tuple(LocalOptimum(*pair) for pair in optima), missed, gain, _width(progress))
        )


def _mean_policy(choice: Choice) -> Array:
    curves = curves_of(choice.solved)
    return torch.stack(
        [torch.from_numpy(curves[name]) for name in curves if name.startswith("policy_")], 1
    ).numpy()


def _width(progress: Progress) -> str:
    if progress.levels is None:
        return "No distant policies were scored, as the search was cut short."
    ranges = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in progress.levels.T.tolist())
    scored = f"Scored {progress.scored} flat and sloping policies in {ranges}"
    return f"{scored}, and descended from {progress.descents}."
