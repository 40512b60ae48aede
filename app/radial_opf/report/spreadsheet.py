"""CSV that Excel opens as it was meant: UTF-8 with its mark, and text that stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Literal

from radial_opf.report.words.phrases import printable

DecimalMark = Literal["point", "comma"]

# Excel leaves these as they are: words, a whole number that it can show in full, and a time with its offset.
_LEFT_ALONE = re.compile(r"(?:[^\W\d_][^,;]*|0|[1-9][0-9]{0,10}|[0-9-]{10}T[0-9:.+-]+)?")
# Except for words that it reads as a truth value, or as a month in one of the common European languages.
_TAKEN_FOR_A_VALUE = re.compile(
    r"(?:true|false|wahr|falsch|vrai|faux)\s*"
    r"|(?:jan|ene|gen|f[eé][bv]|m[aä][rgiy]|mrz|mrt|mei|a[pvb]r|ju[nli]|giu|lug|a[ugo][goû]|se[pt]|o[cktu]t|nov"
    r"|d[eéi][czs])[^\W\d_]{0,6}[\s./-]*[0-9][0-9\s./:-]*",
    re.IGNORECASE,
)
# A string in a formula holds 255 characters at most. Ending one after each separator means that a file split on
# the wrong separator still has no cell that starts with the caller's text.
_PIECE = re.compile(r"[^,;]{0,100}[,;]|[^,;]{1,100}")


def write_csv(header: Sequence[str], rows: Iterable[Sequence[object]], decimal: DecimalMark = "point") -> bytes:
    """Where the decimal mark is a comma, Excel expects semicolons between the cells."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="," if decimal == "point" else ";")
    writer.writerow(header)
    writer.writerows([_cell(value, decimal) for value in row] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _cell(value: object, decimal: DecimalMark) -> object:
    if isinstance(value, float):
        digits = f"{value:z.10g}"
        return digits if decimal == "point" else digits.replace(".", ",")
    return _as_text(printable(value)) if isinstance(value, str) else value


def _as_text(text: str) -> str:
    """Anything that Excel would convert or run, such as 007, 1-2 or =A1, becomes a constant: ="007"."""
    if _LEFT_ALONE.fullmatch(text) and not _TAKEN_FOR_A_VALUE.fullmatch(text):
        return text
    return "=" + "&".join('"' + piece.replace('"', '""') + '"' for piece in _PIECE.findall(text))
