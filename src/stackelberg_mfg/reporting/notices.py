"""Notices: what a user wrote to no effect, for one job and for a sweep."""

import re
from collections.abc import Mapping
from typing import Any


def job_notices(overrides: Mapping[str, Any], summary: Mapping[str, Any]) -> list[str]:
    """The solution's own, which leave out a key at its default, and one for each such key that was typed."""
    notices = list(summary["notices"])
    return notices + [
        f"{key}={overrides[key]} has no effect on the answer: {reason}."
        for key, reason in _unread(overrides, summary).items()
        if not any(_is_about(notice, key) for notice in notices)
    ]


def sweep_notices(jobs: Mapping[str, tuple[Mapping[str, Any], Mapping[str, Any]]]) -> list[str]:
    """Each notice once, from the overrides and summary of each finished job."""
    found: dict[str, list[str]] = {}
    for name, (overrides, summary) in jobs.items():
        unread = _unread(overrides, summary)
        notices = [f"{key} has no effect on the answer: {reason}." for key, reason in unread.items()]
        notices += [
            text for text in stored_notices(summary) if not any(_is_about(text, key) for key in unread)
        ]
        for notice in notices:
            found.setdefault(notice, []).append(name)
    return [
        notice
        if len(names) == len(jobs)
        else f"In {'job' if len(names) == 1 else 'jobs'} {', '.join(names)}: {notice}"
        for notice, names in found.items()
    ]


def stored_notices(summary: Mapping[str, Any]) -> list[str]:
    """A summary may be old, unfinished or damaged."""
    notices = summary.get("notices")
    return [str(notice) for notice in notices] if isinstance(notices, list) else []


def _unread(overrides: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str]:
    unread = summary.get("unread")
    return {key: str(unread[key]) for key in overrides if isinstance(unread, dict) and key in unread}


def _is_about(notice: str, key: str) -> bool:
    return re.match(rf"(\w+\.)?{re.escape(key)}(=.*)? has no effect", notice) is not None
