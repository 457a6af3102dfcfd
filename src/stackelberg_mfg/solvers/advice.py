"""What to try when networks or trained tables fail a check. Only settings that play a part are named."""

from typing import Any

from stackelberg_mfg.bellman.choosing import has_finite_states, obstacle
from stackelberg_mfg.settings import Settings

_PENALTY = {
    "agents": "solver=lagrangian, or a larger nu and more steps",
    "principal": "solver=lagrangian, as the penalty biases her choice",
    "participation": "solver=lagrangian, as the penalty underpays by 1/(2 nu)",
}


def advice_for(check: str, game: Any, settings: Settings, cut_short: bool) -> str:
    if settings.solver == "penalty" and check in _PENALTY:
        return _PENALTY[check]
    if settings.steps and (cut_short or check == "settling"):
        return "more steps, or leave steps unset"
    remedies = [] if obstacle(game, settings) else ["solver=bellman"]
    if check == "noise":
        remedies += ["a smaller tolerance", "bounds on the control, if a few agents run away"]
    elif cut_short or check in ("unchecked", "settling"):
        remedies += ["a smaller dt", "an initial_policy near a good one"]
    elif has_finite_states(game):
        remedies += ["a smaller tolerance", "precision=64"]
    else:
        remedies += ["a larger N"] if check == "participation" else ["a larger N, width or knots"]
    return ", or ".join(remedies)
