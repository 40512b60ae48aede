"""Numbers that a script keeps in other files. They are read here and written into the command."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from radial_opf.formats.opendss.files import Files
from radial_opf.formats.opendss.syntax import Parameter, ScriptError, lines_of, parameters_of

_PACKED: dict[str, np.dtype[Any]] = {"sngfile": np.dtype("<f4"), "dblfile": np.dtype("<f8")}
_CELL = re.compile(r"[^ \t,\"']+")
_COLUMNS = {
    "loadshape": ("mult",),
    "tshape": ("temp",),
    "priceshape": ("price",),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
_IN_TIME = ("loadshape", "tshape", "priceshape")
TABLE_PROPERTIES = ("csvfile", "pqcsvfile", *_PACKED)


@dataclass
class Extent:
    """What a curve has been told so far about its points, which decides how its file is read."""

    points: int | None = None
    has_hours: bool = False

    def hear(self, name: str, value: str) -> None:
        if name in ("npts", "numharm"):
            self.points = int(value) if value.isdecimal() and len(value) < 10 else None
        elif name in ("interval", "minterval", "sinterval"):
            self.has_hours = re.fullmatch(r"0*\.?0*", value) is not None


class DataFiles:
    def __init__(self, files: Files, locate: Callable[[str], str]) -> None:
        self._files, self._locate = files, locate

    def inlined(self, kind: str, parameter: Parameter, extent: Extent) -> list[Parameter]:
        """The same setting, with the numbers in place of a file's name."""
        if parameter.name in TABLE_PROPERTIES:
            names = ("mult", "qmult") if parameter.name == "pqcsvfile" else _COLUMNS[kind]
            names = ("hour", *names) if kind in _IN_TIME and extent.has_hours else names
            columns = dict(zip(names, self._columns(parameter, range(len(names))), strict=True))
        elif (column := self._array(parameter.value)) is not None:
            columns = {parameter.name: column}
        else:
            extent.hear(*parameter)
            return [parameter]
        given = [Parameter(name, " ".join(cells[: extent.points])) for name, cells in columns.items()]
        count = min(map(len, columns.values()))
        if kind not in _COLUMNS or (extent.points is not None and extent.points <= count):
            return given
        extent.points = count
        return [Parameter("numharm" if kind == "spectrum" else "npts", str(count)), *given]

    def _array(self, value: str) -> list[str] | None:
        """The cells that `(file=a.csv col=2 header=yes)` stands for."""
        if "=" not in value:
            return None
        (name, file), *rest = parameters_of(value) if value.strip(" \t")[0] not in "!/" else [Parameter("", "")]
        form = next((form for form in ("file", *_PACKED) if name and form.startswith(name.lower())), None)
        if form is None:
            return None
        settings = {name.lower()[:1]: value for name, value in rest}
        column = settings.get("c", "1")
        if not re.fullmatch(r"[1-9][0-9]{0,5}", column):
            raise ScriptError(f"{column!r:.40} is no column. Count them from 1.")
        has_header = settings.get("h", "no").lower().startswith(("y", "t"))
        index = int(column) - 1 if form == "file" else 0
        return self._columns(Parameter(form, file), range(index, index + 1), has_header)[0]

    def _columns(self, file: Parameter, wanted: range, has_header: bool = False) -> list[list[str]]:
        path = self._locate(file.value)
        if (packed := _PACKED.get(file.name)) is not None:
            data = self._files.read(path)
            count = len(data) // packed.itemsize
            self._files.limits.check_values(count)
            numbers = np.frombuffer(data, packed, count - count % len(wanted))
            columns = [list(map(repr, numbers[at :: len(wanted)].tolist())) for at in wanted]
        else:
            columns = self._text_columns(path, wanted, has_header)
        if not columns[0]:
            raise ScriptError(f"{path!r:.200} holds no values. Fill it, or take out the reference.")
        return columns

    def _text_columns(self, path: str, wanted: range, has_header: bool) -> list[list[str]]:
        text = self._files.text(path)
        self._files.limits.check_values(text.count("\n") + text.count("\r"))
        columns: list[list[str]] = [[] for _ in wanted]
        for number, line in enumerate(lines_of(text), 1):
            cells = _CELL.findall(line.partition("!")[0])
            if not cells or (has_header and number == 1):
                continue
            if len(cells) < wanted.stop:
                raise ScriptError(f"line {number} of {path!r:.200} has no column {wanted.stop}. Part them by commas.")
            for column, at in zip(columns, wanted, strict=True):
                column.append(cells[at])
        return columns
