"""Other equilibria under the answer's policy, and the stability of each, where no grid can hold the game.

They are sought on a coarse sketch. Whatever would fail the answer is then confirmed on the game's own dates.
"""

import copy

import numpy as np
import torch

from stackelberg_mfg.bellman.equilibrium.stability import rightmost_eigenvalue
from stackelberg_mfg.certificate.sketch import SAME, Reading, Sketch, Subject
from stackelberg_mfg.engine.findings import Equilibria, Equilibrium
from stackelberg_mfg.engine.rollout import Rollout
from stackelberg_mfg.engine.score import Array

# How far populations are pushed, in their spreads.
_PUSH = 15.0
# An amplification above this on the sketch is measured again.
_DOUBTFUL = 0.8
# Another equilibrium is solved roughly, so an agent may gain this share of what her control is worth.
_ROUGH_EXPLOITABILITY = 0.02


def by_construction(subject: Subject) -> Equilibria:
    width = (
        "None were sought. An explicit payment refunds whatever the others cost an agent, so her choice on "
        "each date depends on the present alone, and the population has one way to go."
    )
    if subject.engine.market:
        width += " Each date's markets were cleared again from distant prices."
    if subject.engine.hamiltonian.coupled:
        width += " Her control reads the others' on the same date, and no other such fixed point was sought."
    return Equilibria((Equilibrium(subject.score.principal_cost.value, subject.score.curves, None),), width)


def equilibria(sketch: Sketch, home: Reading) -> Equilibria:
    subject, known, starts, settled = sketch.subject, [home], 0, 0
    for push in sketch.pushes():
        for sign in (1, -1):
            point = sketch.pushed(home, sketch.agents, sign * push, _PUSH)
            end = None if point is None else sketch.equilibrium(point, 1e-3, tuple(known), most=12)
            starts, settled = starts + 1, settled + (end is not None)
            if end is not None and not any(end is one for one in known):
                known.append(end)

    own = amplification(sketch, home)
    others: list[Equilibrium] = []
    if len(known) > 1 or own is None or own > _DOUBTFUL:
        fine = Sketch.refined_answer(subject)
        fine_home = fine.equilibrium(fine.start, 1e-3)
        own = None if fine_home is None else amplification(fine, fine_home)
        confirmed = [] if fine_home is None else [fine_home]
        others = [one for reading in known[1:] if (one := _confirmed(sketch, reading, confirmed))]
    width = (
        f"Solved again on {sketch.engine.dates} dates from {starts} populations, pushed up to {_PUSH:g} "
        f"spreads to each side, of which {settled} settled. "
    )
    width += "Stability could not be measured." if own is None else "Stability is by Arnoldi's iteration."
    return Equilibria(
        (Equilibrium(subject.score.principal_cost.value, subject.score.curves, own), *others), width
    )


def amplification(sketch: Sketch, at: Reading) -> float | None:
    """The rightmost eigenvalue of the map from a costate, by its population, to the best response to that.

    One step of policy iteration has the derivative of the whole best response, as it is Newton's method.
    Differences are wide and central, as kinks make narrow ones ragged.
    """
    (gram,) = at.evaluation.follower_metric.grams
    squares, axes = torch.linalg.eigh(gram)
    # A saver's control is far from linear in the weights. So is the path where effort has no noise: the
    # population is thin in some direction, and a change that is small on it is huge just beside it.
    curved = sketch.strategy.costate_scale is not None or sketch.engine.noiseless_effort
    share, least = (0.01, 2e-2) if curved else (0.15, 3e-4)
    # Weights that change no costate, as on a date when all agents are in one place, are left out.
    sizes = torch.where(squares > least * squares[:, -1].median(), squares, 0).sqrt()[..., None]
    shape, nudge = (*gram.shape[:2], -1), share * at.size

    def step_after(change: torch.Tensor) -> torch.Tensor:
        point = at.point.clone()
        point[sketch.agents] += change.flatten()
        if (reading := sketch.read(point)) is None:
            raise FloatingPointError
        return reading.step

    def derivative(direction: Array) -> Array:
        """In coordinates whose length is the size of the costate's change."""
        length = float(np.linalg.norm(direction))
        change = axes @ torch.where(sizes > 0, torch.from_numpy(direction).view(shape) / sizes, 0)
        ahead = step_after(nudge / length * change)
        rise = (ahead - step_after(-nudge / length * change)) / 2
        answer = change - rise.view(shape) * length / nudge
        image: Array = (sizes * (axes.mT @ answer)).flatten().numpy()
        return image

    try:
        return rightmost_eigenvalue(derivative, len(at.step)).real
    except FloatingPointError:
        return None


def _confirmed(sketch: Sketch, found: Reading, confirmed: list[Reading]) -> Equilibrium | None:
    """On the game's own dates, if it is still new there, and more than a local optimum of each agent."""
    subject, fine = sketch.subject, sketch.refined(found.point)
    reading = fine.equilibrium(fine.start, 3e-4, most=24)
    if reading is None or any(fine.distance(reading.states, one) < SAME for one in confirmed):
        return None
    rollout = fine.rollout(reading.point)
    assert rollout is not None
    strategy = copy.deepcopy(fine.strategy).requires_grad_(False)
    strategy.shift, strategy.binds_participation = rollout.shift.detach(), False
    benefit = float(rollout.control_benefit()) + 1e-2 * subject.spreads.agent
    gain = fine.engine.exploitability(strategy, subject.architecture, fine.size, subject.seed, benefit)
    if not gain.value <= _ROUGH_EXPLOITABILITY * benefit:
        return None
    confirmed.append(reading)
    # The payment is the answer's, lump sum and all.
    strategy.shift = subject.strategy.shift
    with torch.no_grad():
        paid = fine.engine.rollout(strategy, fine.noise)
    curves = {name: c for name, c in paid.curves(fine.engine.dt).items() if "value" not in name}
    curves["mean_value"] = _mean_value(paid, fine.engine.dt)
    return Equilibrium(float(paid.principal_cost.mean()), curves, amplification(fine, reading))


def _mean_value(rollout: Rollout, dt: float) -> Array:
    """A sketch has no y0, so Y is moved to start at what the agents really pay."""
    values = rollout.curves(dt)["mean_value"]
    moved: Array = values - values[0] + float(rollout.agent_cost.mean())
    return moved
