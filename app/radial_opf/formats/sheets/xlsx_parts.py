"""The XML parts of a workbook, streamed.

A workbook library is not used here, because a reader must tell an empty cell from a formula with no saved value or
from part of a merged cell, and must stop at the limits while it reads.
"""

import re
from collections.abc import Callable
from xml.parsers import expat

from radial_opf.formats.archive import Archive
from radial_opf.formats.errors import unreadable
from radial_opf.formats.limits import too_large
from radial_opf.formats.sheets.tally import Tally
from radial_opf.network.findings import InvalidInputError

Attributes = dict[str, str]
OnStart = Callable[[str, Attributes], None]
OnEnd = Callable[[str, str], None]

LONGEST_TAG_BYTES = 2**21
_ESCAPE = re.compile(r"_x(?![dD][89a-fA-F])([0-9A-Fa-f]{4})_")  # Half a surrogate pair is no character.


class Parts:
    def __init__(self, archive: Archive, tally: Tally) -> None:
        self.names = archive.names
        self._archive, self._tally = archive, tally

    def walk(self, part: str, on_start: OnStart, on_end: OnEnd = lambda _tag, _text: None) -> None:
        """Call `on_start` with each element's name and attributes, and `on_end` with its name and text."""
        for chunk in self._archive.chunks(part):  # Counting first is a hundred times faster than parsing.
            self._tally.add_values(chunk.count(b"<") - chunk.count(b"</"))
        limits, text, depth = self._tally.limits, list[str](), 0

        def start(tag: str, attributes: Attributes) -> None:
            nonlocal depth
            depth += 1
            if depth > limits.max_depth:
                limits.check_depth(depth)
            text.clear()
            on_start(tag.rpartition(":")[2], attributes)

        def end(tag: str) -> None:
            nonlocal depth
            depth -= 1
            on_end(tag.rpartition(":")[2], "".join(text))
            text.clear()

        def refuse_doctype(*_: object) -> None:
            raise unreadable(f"The workbook's part {part!r:.200} declares entities. Save it from a spreadsheet.")

        parser = expat.ParserCreate(intern=None)
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text.append, refuse_doctype
        given = 0
        try:
            for chunk in self._archive.chunks(part):
                parser.Parse(chunk, False)
                given += len(chunk)
                if given - parser.CurrentByteIndex > LONGEST_TAG_BYTES:
                    raise too_large(f"The workbook's part {part!r:.200} has an overlong tag. Save it again.")
            parser.Parse(b"", True)
        except InvalidInputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:  # Also from a handler, on a malformed attribute.
            raise unreadable(f"The workbook's part {part!r:.200} is damaged ({error!s:.100}). Save it again.") from None

    def attributes_of(self, part: str, wanted: str) -> list[Attributes]:
        found: list[Attributes] = []
        self.walk(part, lambda tag, attributes: found.append(attributes) if tag == wanted else None)
        return found


class RichText:
    """Gathers a string's runs, without the phonetic hints that East Asian editions add."""

    def __init__(self) -> None:
        self._runs: list[str] = []
        self._before_hint = 0

    def start(self, tag: str) -> None:
        if tag == "rPh":
            self._before_hint = len(self._runs)

    def end(self, tag: str, text: str) -> None:
        if tag == "t":
            self._runs.append(text)
        elif tag == "rPh":
            del self._runs[self._before_hint :]

    def take(self) -> str:
        text = "".join(self._runs)
        self._runs.clear()
        return cell_text(text)


def cell_text(stored: str) -> str:
    """Trimmed before its escapes are undone, so that the export can keep a space at either end of an id."""
    stored = stored.strip()
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), stored) if "_x" in stored else stored
