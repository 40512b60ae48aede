"""A cursor over MATLAB source that passes over comments and knows its line."""

import re

from radial_opf.formats.errors import unreadable
from radial_opf.network.findings import InvalidInputError

_END_OF_LINE = r"[^\n]*+"
# Spaces, a comment up to the line's end, and "..." with the line break that it cancels.
_SPACE = re.compile(rf"(?:[ \t\f\v\xa0\x1a]++|[%#]{_END_OF_LINE}|\.\.\.{_END_OF_LINE}\n?)*+")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)


class Scanner:
    def __init__(self, source: str) -> None:
        self._text = _without_block_comments(source.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"))
        self.position = 0
        self._counted = (0, 1)

    @property
    def line(self) -> int:
        """Counted on from the last answer, which keeps a pass over the file linear."""
        since, line = self._counted
        low, high = sorted((since, self.position))
        breaks = self._text.count("\n", low, high)
        self._counted = self.position, line + (breaks if self.position >= since else -breaks)
        return self._counted[1]

    @property
    def at_end(self) -> bool:
        self.skip_space()
        return self.position >= len(self._text)

    def skip_space(self) -> bool:
        """Whether there was any."""
        return bool((found := self.take_here(_SPACE)) and found[0])

    def sees(self, pattern: re.Pattern[str]) -> bool:
        return pattern.match(self._text, self.position) is not None

    def take_here(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self.position):
            self.position = found.end()
        return found

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Takes the pattern after any space. If it is not there, the space stays too."""
        before = self.position
        self.skip_space()
        if (found := self.take_here(pattern)) is None:
            self.position = before
        return found

    def expect(self, pattern: re.Pattern[str], what: str) -> re.Match[str]:
        if (found := self.take(pattern)) is None:
            self.skip_space()
            raise self.error(f"{what} was expected")
        return found

    def error(self, reason: str) -> InvalidInputError:
        start = self._text.rfind("\n", 0, self.position) + 1
        shown = self._text[start : start + 100].partition("\n")[0].strip()
        return unreadable(
            f"Line {self.line}: {reason}, in {shown!r}. Only assignments and arithmetic can be followed. "
            "Rewrite the line, or save the finished case with MATPOWER's savecase.",
            "unsupported_statement",
        )


def _without_block_comments(source: str) -> str:
    """Their line breaks stay, so that line numbers hold."""
    kept, depth, since = [], 0, 0
    for mark in _BLOCK_MARK.finditer(source):
        if mark[1] == "{":
            if depth == 0:
                kept.append(source[since : mark.start()])
                since = mark.start()
            depth += 1
        elif depth and (depth := depth - 1) == 0:
            kept.append("\n" * source.count("\n", since, mark.end()))
            since = mark.end()
    if depth:
        line = source.count("\n", 0, since) + 1
        raise unreadable(f"Line {line}: this block comment never ends. Close it with %}}.", "unsupported_statement")
    return "".join([*kept, source[since:]])
