"""The sheets and their columns, taken from the schema so that reader and export follow it by themselves."""

import dataclasses
import re
import types
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from radial_opf.network.schema import ROW_TYPES, Network
from radial_opf.network.validation import noun

Kind = Literal["text", "choice", "flag", "integer", "number", "points", "conductors", "matrix", "numbers"]
HEADER_SHEET = "network"
GUIDE_SHEET = "guide"
NO_VALUE = "none"
"""Stands for null where an empty cell means another default."""

_KINDS: dict[Any, Kind] = {
    str: "text",
    Literal: "choice",
    bool: "flag",
    int: "integer",
    float: "number",
    tuple: "numbers",
}
_KINDS_OF_LISTS: dict[Any, Kind] = {tuple: "points", int: "conductors", list: "matrix"}
_USUAL = ("r_ohm_per_km", "x_ohm_per_km")  # Optional only because matrices can take their place.


@dataclass(frozen=True)
class Column:
    """A field of a row. Those of a group, such as `tap` or `cost`, are flattened, as in `tap_position`."""

    path: tuple[str, ...]
    kind: Kind
    required: bool
    nullable: bool
    default: object
    description: str

    @property
    def name(self) -> str:
        return "_".join(self.path)


def _columns(row_type: Any, above: tuple[str, ...] = ()) -> Iterator[Column]:
    for name, field in row_type.__pydantic_fields__.items():
        held, nullable = _bare(field.annotation), type(None) in typing.get_args(field.annotation)
        if dataclasses.is_dataclass(held):
            yield from _columns(held, (name,))
        elif name not in ROW_TYPES:
            kind = _kind(held)
            default = None if field.is_required() else field.default
            yield Column((*above, name), kind, field.is_required(), nullable, default, _description(row_type, name))


def _bare(held: Any) -> Any:
    while typing.get_origin(held) in (typing.Annotated, typing.Union, types.UnionType):
        held = typing.get_args(held)[0]
    return held


def _kind(held: Any) -> Kind:
    if typing.get_origin(held) is list:
        item = _bare(typing.get_args(held)[0])
        return _KINDS_OF_LISTS[typing.get_origin(item) or item]
    return _KINDS[typing.get_origin(held) or held]


def _description(row_type: type, name: str) -> str:
    """Pydantic keeps a field's docstring only on the class that declares it."""
    fields = (getattr(base, "__pydantic_fields__", {}).get(name) for base in row_type.__mro__)
    return next(field.description for field in fields if field and field.description)


def _in_reading_order(columns: Iterator[Column]) -> list[Column]:
    """The id and name, what must be filled in, what may be, and the nested groups."""

    def rank(column: Column) -> tuple[bool, int, bool]:
        is_usual = len(column.path) == 1 and (column.required or column.name in _USUAL)
        return column.name not in ("id", "name"), len(column.path), not is_usual

    return sorted(columns, key=rank)


COLUMNS = {name: _in_reading_order(_columns(row)) for name, row in {HEADER_SHEET: Network, **ROW_TYPES}.items()}


def squeeze(label: str) -> str:
    """A sheet's or column's name without what people vary: "R (Ohm/km)" and "r_ohm_per_km" come out the same."""
    return re.sub(r"per(?!cent)|[\W_]", "", label[:200].lower().replace("%", "percent").replace("²", "2"))


_SHEETS = {squeeze(alias): name for name in COLUMNS for alias in (name, noun(name), name + "s")}
_BY_LABEL = {sheet: {squeeze(column.name): column for column in columns} for sheet, columns in COLUMNS.items()}


def sheet_named(label: str) -> str | None:
    return _SHEETS.get(squeeze(label))


def column_named(sheet: str, label: object) -> Column | None:
    return _BY_LABEL[sheet].get(squeeze(label)) if isinstance(label, str) else None


def column_letters(number: int) -> str:
    """How a spreadsheet calls a column: 1 is A, and 27 is AA."""
    before, last = divmod(number - 1, 26)
    return (column_letters(before) if before > 0 else "") + chr(ord("A") + last)
