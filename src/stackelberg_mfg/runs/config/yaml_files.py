"""Read YAML as editors save it, and refuse what YAML would silently misread."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from stackelberg_mfg.errors import InputError
from stackelberg_mfg.runs.config.spelling import parse_number, spelled

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SPACES = "\t\u00a0\u2009\u202f\u3000"
_UNDECODED = "\ufffd"


def read_yaml(path: Path) -> dict[str, Any]:
    text = _tidy(path, _decode(path))
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        marks = [mark.line for mark in (error.context_mark, error.problem_mark) if mark is not None]
        lines = text.split("\n")[min(marks) : max(marks) + 1]
        raise InputError(
            f"{path}, line {marks[0] + 1}: {error.context or 'not valid YAML'}, {error.problem}: "
            f"{' '.join(lines).strip()[:80]!r}. Write one `key: value` a line, with a space after the colon."
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not a YAML text file: {str(error).splitlines()[0]}.") from None
    if root is None:
        raise InputError(f"{path} sets no keys.")
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} must hold `key: value` lines, with a space after each colon.")
    try:
        content: dict[str, Any] = _Reader(path, text).value(root, as_text=False)
    except RecursionError:
        raise InputError(f"{path}: an alias refers to itself.") from None
    return content


def _decode(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # A legacy code page does no harm in a comment. In a key or a value it is refused.
    return data.decode(encoding, errors="replace")


def _tidy(path: Path, text: str) -> str:
    lines = re.split(r"\r\n|\r|\n", re.sub("[\ufeff\u200b\x1a]", "", text))
    for number, line in enumerate(lines, 1):
        if re.match(r" *\t\s*[^\s#]", line):
            raise InputError(f"{path}, line {number}: YAML does not allow a tab as indentation. Use spaces.")
        if line.startswith("```"):
            raise InputError(f"{path}, line {number}: ``` is Markdown, not YAML. Remove those lines.")
    return re.sub(f"[{_SPACES}]", " ", "\n".join(lines))


class _Reader:
    """Builds values from YAML's nodes. YAML's own rules would read 010 as 8, 1:30 as 90, and 1e-3 as text."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.text = text

    def value(self, node: yaml.Node, as_text: bool) -> Any:
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise self.error(node, f"the tag {node.tag} is not supported.")
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, as_text)
        if isinstance(node, yaml.SequenceNode):
            written = self.text[node.start_mark.index : node.end_mark.index]
            flat = node.flow_style and written.count("[") == 1
            if flat and re.search(r"\d,\d", written) and re.search(r"\d, ", written):
                raise self.error(node, f"{written} seems to use decimal commas. Write 0.5, not 0,5.")
            return [self.value(entry, as_text) for entry in node.value]
        assert isinstance(node, yaml.ScalarNode)
        word = self.word(node)
        if node.style is not None:
            return word
        if word.lower() in ("", "~", "null"):
            return None
        if as_text:
            return word
        number = parse_number(word)
        return _SWITCHES.get(word.lower(), word) if number is None else number

    def mapping(self, node: yaml.MappingNode, as_text: bool) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        entries: dict[str, Any] = {}
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise self.error(key_node, "a key must be a plain name.")
            key = spelled(self.word(key_node))
            if key in entries:
                raise self.error(key_node, f"{key} is set twice. Keep one.")
            if value_node.value == "" and not as_text:
                raise self.error(key_node, f"{key} has no value. Give it one, or remove the line.")
            if key == "<<" and isinstance(value_node, yaml.MappingNode):
                merged |= self.mapping(value_node, as_text)
            else:
                entries[key] = self.value(value_node, as_text or key in ("wandb", "defaults"))
        return merged | entries

    def word(self, node: yaml.ScalarNode) -> str:
        if _UNDECODED in node.value:
            raise self.error(node, "this text is not UTF-8. Save the file as UTF-8.")
        return str(node.value)

    def error(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"{self.path}, line {node.start_mark.line + 1}: {problem}")
