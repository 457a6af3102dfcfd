"""Keys and numbers as people type them: γ for gamma, 1/50 for 0.02, 1e4 for 10000."""

import re
import unicodedata
from collections.abc import Collection
from typing import Any

from stackelberg_mfg.errors import InputError, unknown_name

_DECIMAL = r"[-+]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?")


def spelled(key: str) -> str:
    """`key` with its Greek letters written out, and without wide or lowered characters."""
    letters = []
    for letter in unicodedata.normalize("NFKC", key).strip():
        greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(letter, ""))
        letters.append(greek[1].lower().replace("lamda", "lambda") if greek else letter)
    return "".join(letters)


def unknown_key(kind: str, key: str, known: Collection[str]) -> InputError:
    for name in known:
        if name.lower() == key.lower():
            return InputError(f"Unknown {kind} '{key}'. Did you mean '{name}'?")
    return unknown_name(kind, key, known)


def parse_number(text: str) -> int | float | None:
    """The decimal number or fraction in `text`, if that is all it holds. 010 is ten."""
    match = _NUMBER.fullmatch(unicodedata.normalize("NFKC", text).replace("−", "-").strip())
    if match is None:
        return None
    if match[2] is not None:
        return float(match[1]) / float(match[2]) if float(match[2]) else None
    return float(match[1]) if re.search("[.eE]", match[1]) else int(match[1])


def as_numbers(key: str, value: Any) -> Any:
    """`value` with any text that spells a number read as one. Other text is left for the key's own check."""
    if isinstance(value, list):
        return [as_numbers(key, entry) for entry in value]
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"\s*[-+−]?[\d.]+(\s*[,' ]\s*[-+−]?[\d.]+)+([eE][-+]?\d+)?\s*", value):
        raise InputError(
            f"{key}: cannot read {value!r} as a number. Write decimals with a point (0.5), thousands "
            "without a separator (10000), and a list in brackets ([1, 2])."
        )
    number = parse_number(value)
    return value if number is None else number
