"""Lists of conductors and matrices, as a person types them into one cell. Faults are raised as `ValueError`."""

import re
from collections.abc import Sequence

from radial_opf.network.schema import GROUND, NEUTRAL, PHASES

_LETTERS = dict(zip("abcng", (*PHASES, NEUTRAL, GROUND), strict=True))
_CONDUCTOR = re.compile(r"l[123](?![0-9])|[0-9]{1,4}(?![0-9])|[abcng]")
_SEPARATORS = " \t\n\xa0,;.|/+-[]()"
_RUN_TOGETHER = re.compile(r"[1-4]{2,4}")
_WHOLE_NUMBER = re.compile(r"([0-9]+)[.,]0+")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"(?<![0-9.,])[0-9]+,[0-9]+(?![0-9.,])")
_NESTED = re.compile(r"\]\s*,?\s*\[")
CONDUCTORS_HINT = "Write numbers or letters, such as 1 2 3 or a b c n."
MATRIX_HINT = "Write a square or its lower triangle, with | between the rows, such as 0.3 | 0.1 0.3."


def read_conductors(text: str) -> list[int]:
    if _RUN_TOGETHER.fullmatch(text):
        raise ValueError(f"Write {' '.join(text)} for several conductors, or [{text}] for one of that number.")
    if whole := _WHOLE_NUMBER.fullmatch(text):  # A table library writes 2 as 2.0 in a column that has gaps.
        text = whole[1]
    words = _CONDUCTOR.findall(text.lower())
    if not words or _CONDUCTOR.sub("", text.lower()).strip(_SEPARATORS):
        raise ValueError(CONDUCTORS_HINT)
    return [_LETTERS[word] if word in _LETTERS else int(word.lstrip("l")) for word in words]


def write_conductors(conductors: Sequence[int]) -> str:
    text = " ".join(map(str, conductors))
    return f"[{text}]" if _RUN_TOGETHER.fullmatch(text) else text


def read_matrix(text: str) -> list[list[float]]:
    """A comma between digits is a decimal mark, unless the cell is JSON or has decimal points."""
    text = text.replace("\u2212", "-")
    if "." in text and _DECIMAL_COMMA.search(text) and not _NESTED.search(text):
        raise ValueError("Use one decimal mark, and put a space between the numbers.")
    if "." in text or _NESTED.search(text):
        text = _NESTED.sub("|", text).replace(",", " ")
    lines = re.split(r"[|;\r\n]", text.strip("[]() \t\r\n"))
    words = [found for line in lines if (found := [word.rstrip(",") for word in line.split()])]
    lengths, size = list(map(len, words)), len(words)
    is_triangle = lengths == list(range(1, size + 1))
    if not (size and (is_triangle or set(lengths) == {size})):
        raise ValueError(MATRIX_HINT)
    if not all(_NUMBER.fullmatch(word) for line in words for word in line):
        raise ValueError(MATRIX_HINT)
    rows = [[float(word.replace(",", ".")) for word in line] for line in words]
    return [[*row, *(below[at] for below in rows[at + 1 :])] for at, row in enumerate(rows)] if is_triangle else rows


def read_numbers(text: str) -> list[float]:
    if not all(_NUMBER.fullmatch(word) for word in text.split()):
        raise ValueError("Write numbers with a space between them, such as 1.04 1.06.")
    return [float(word.replace(",", ".")) for word in text.split()]


def write_matrix(rows: Sequence[Sequence[float]]) -> str:
    """A symmetric one as its lower triangle."""
    if list(map(list, zip(*rows, strict=False))) == list(rows):
        rows = [row[: at + 1] for at, row in enumerate(rows)]
    return " | ".join(" ".join(repr(entry).removesuffix(".0") for entry in row) for row in rows)
