"""Whether the W&B server can be used, found out quickly and without a prompt."""

import netrc
import os
import threading
import urllib.request
import warnings
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.error import HTTPError
from urllib.parse import urlsplit

if TYPE_CHECKING:
    import wandb

_ANSWER_SECONDS = 5.0


def user_settings() -> "wandb.Settings":
    """W&B's settings, from the user's environment and files."""
    # Otherwise the client sends its own telemetry, even when offline.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    # Importing wandb trips deprecations in its own dependencies, which users can do nothing about.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        import wandb

    return wandb.setup().settings


def obstacle(settings: "wandb.Settings") -> str | None:
    """What stands between us and the server, or None. Without a key nothing is contacted."""
    if not (settings.api_key or settings.identity_token_file or _netrc_has_key(settings.base_url)):
        return "there is no API key (run `wandb login`)"
    if not _answers(settings.base_url):
        return f"{settings.base_url} does not answer"
    return None


def _netrc_has_key(url: str) -> bool:
    """`wandb login` keeps the key in the netrc file."""
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, ValueError, netrc.NetrcParseError):
            entry = netrc.netrc(Path(path).expanduser()).authenticators(urlsplit(url).netloc)
            return bool(entry and entry[2])
    return False


def _answers(url: str) -> bool:
    answered = threading.Event()

    def ask() -> None:
        with suppress(OSError, HTTPException):
            try:
                response = urllib.request.urlopen(
                    urllib.request.Request(url, method="HEAD"), None, _ANSWER_SECONDS
                )
            except HTTPError as refusal:
                response = refusal
            response.close()
            answered.set()

    # In a thread, because a name lookup heeds no timeout.
    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(_ANSWER_SECONDS)
    return answered.is_set()
