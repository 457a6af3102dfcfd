"""What one trial before training finds out about a game, and whether another game is still the same one."""

import sys
from dataclasses import dataclass
from typing import Any

from stackelberg_mfg.checks.code import digest
from stackelberg_mfg.checks.trial import differences, equations_of, run_trial
from stackelberg_mfg.checks.unread import unread_members
from stackelberg_mfg.models.base import BaseGame
from stackelberg_mfg.models.recipe import recipe_of


@dataclass(frozen=True)
class Review:
    """`fingerprint` and `recipe` are plain data, for the checkpoint."""

    unread: dict[str, str]
    notices: list[str]
    fingerprint: dict[str, Any]
    recipe: dict[str, Any]


def review_of(prepared: BaseGame) -> Review:
    """Made once for each prepared game. Refuses a member that asks for a feature we lack."""
    if prepared._review is None:
        values, read = run_trial(prepared)
        fingerprint = {
            "values": values,
            "python": sys.implementation.cache_tag,
            "code": {name: digest(prepared, name) for name in equations_of(prepared)},
            "from_format_1": prepared._from_format_1,
        }
        prepared._review = Review(*unread_members(prepared, read), fingerprint, recipe_of(prepared))
    review: Review = prepared._review
    return review


def changed_equations(stored: dict[str, Any], game: BaseGame) -> list[str]:
    """The equations and bounds that no longer give the values in a stored fingerprint."""
    return differences(stored["values"], run_trial(game)[0])


def edited_code(stored: dict[str, Any], game: BaseGame) -> list[str]:
    """The equations whose code differs. It shows an edit that acts only away from the trial inputs."""
    if stored["python"] != sys.implementation.cache_tag:
        return []
    return [name for name, before in stored["code"].items() if digest(game, name) != before]
