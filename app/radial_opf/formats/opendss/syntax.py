"""How OpenDSS splits a script into commands, and a command into parameters."""

import re
from collections.abc import Iterator
from typing import NamedTuple

MOST_PARAMETERS = 10_000
VARIABLE = re.compile(r"""(?<![^\s,.|"'()\[\]{}])@[^\s,.^|"')\]}]*""")
CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_BARE = re.compile(r"(?:[^ \t,=!/]+|/(?!/))*+")
_SPACE = re.compile(r"[ \t]*")
_LINE = re.compile(r"([^\r\n]*)(?:\r*\n|\r|\Z)")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_NUMBER = re.compile(r"[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?")
_COMMENT = "!"
# DOS's end of file, padding, the byte-order mark of a file pasted into another, and the spaces of a web page.
_STRAY = str.maketrans({"\x1a": None, "\ufeff": None, "\u200b": None, "\0": " ", "\f": " ", "\xa0": " "})


class ScriptError(Exception):
    """A fault in one command. The walk adds the place."""


class Parameter(NamedTuple):
    """`name` is empty where the value is given by position."""

    name: str
    value: str


def lines_of(text: str) -> Iterator[str]:
    return (match[1] for match in _LINE.finditer(text.translate(_STRAY)))


def commands_of(text: str) -> Iterator[tuple[int, str]]:
    """Each line outside block comments, with its number."""
    in_comment = False
    for number, line in enumerate(lines_of(text), 1):
        if in_comment or line.lstrip().startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, line


def parameters_of(line: str) -> Iterator[Parameter]:
    """As the engine splits it, so two commas in a row give an empty value."""
    at = _skip_space(line, 0)
    for _count in range(MOST_PARAMETERS):
        if at >= len(line) or line.startswith(("!", "//"), at):
            return
        name, (value, delimiter, at) = "", _token(line, at, " ")
        if delimiter == "=":
            name, (value, _, at) = value, _token(line, at, delimiter)
        yield Parameter(name, value)
    raise ScriptError(f"it has over {MOST_PARAMETERS:,} values. Put an array's values in brackets.")


def quoted(value: str) -> str:
    """The value as one token that the engine reads as data and nothing else.

    An array that holds `file=` would be read from that file, and `@` would recall a variable of the engine's.
    """
    if _NUMBER.fullmatch(value):  # In quotes it would be a formula, which some options fail to read.
        return value
    if "=" in value or _CONTROL.search(value):
        raise ScriptError(f"the value {value!r:.80} holds '=' or a control character. Check its quotes and brackets.")
    if "@" in value and VARIABLE.search(value):
        raise ScriptError(f"{value!r:.80} uses a variable that has no value. Define it first with Var.")
    for opener, closer in CLOSERS.items():
        if closer not in value:
            return opener + value + closer
    raise ScriptError(f"the value {value!r:.80} holds every kind of quote and bracket. Take some out.")


def _token(line: str, at: int, delimiter: str) -> tuple[str, str, int]:
    """The token at a position, the delimiter that ended it, and where the next one starts."""
    if closer := CLOSERS.get(line[at : at + 1]):
        end = line.find(closer, at + 1)
        end = len(line) if end < 0 else end
        token, at = line[at + 1 : end], end + 1
    else:
        end = _end_of(_BARE, line, at)
        token, at = line[at:end], end
        stop = line[at : at + 1]
        delimiter = _COMMENT if stop in ("!", "/") else stop if stop in (",", "=") else " "
    if delimiter == _COMMENT:
        return token, delimiter, len(line)
    if delimiter == " ":
        at = _skip_space(line, at)
    if line.startswith((",", "="), at):
        delimiter, at = line[at], at + 1
    return token, delimiter, _skip_space(line, at)


def _skip_space(line: str, at: int) -> int:
    return _end_of(_SPACE, line, at)


def _end_of(pattern: re.Pattern[str], line: str, at: int) -> int:
    match = pattern.match(line, at)
    return max(at, match.end()) if match else at
