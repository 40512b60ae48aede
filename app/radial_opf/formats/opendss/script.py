"""Walk a script and the files that it names, and write out the commands that the engine may run.

A script is a stranger's program, so none of its text is passed on as it stands. Each command is rebuilt from full names
on a list and from quoted values. Files, folders and variables are dealt with here: the engine never opens anything.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from radial_opf.formats.draft import Draft
from radial_opf.formats.errors import unreadable
from radial_opf.formats.opendss import vocabulary as known
from radial_opf.formats.opendss.data_files import TABLE_PROPERTIES, DataFiles, Extent
from radial_opf.formats.opendss.files import Files, folder_of, is_absolute
from radial_opf.formats.opendss.syntax import VARIABLE, Parameter, ScriptError, commands_of, parameters_of, quoted

SKIPPED = "skipped, since an import only builds and solves the circuit."
SOURCE = "vsource", "source"
# The starts of snapshot, direct, daily, yearly, duty, time and peakday. The other modes write files or draw lots.
_STEADY_MODE = re.compile(r"[sytp]|d(?!y)", re.IGNORECASE)
BYTES_PER_CALL = 1024  # What calling a file counts for at least, since an empty one still takes time.


class Step(NamedTuple):
    place: str
    command: str


class Script:
    def __init__(self, files: Files, draft: Draft) -> None:
        self.steps: list[Step] = []
        self._files, self._draft, self._names = files, draft, known.vocabulary()
        self._data = DataFiles(files, lambda name: self._locate(name, files.find))
        self._folder, self._place, self._size = ".", "", 0
        self._open: list[str] = []
        self._variables: dict[str, str] = {}
        self._defined: set[tuple[str, str]] = set()
        self._extents: dict[tuple[str, str], Extent] = defaultdict(Extent)
        self._kind, self._name, self._solves, self._duplicates = "", "", True, False
        self._handlers: dict[str, Callable[[list[Parameter]], None]] = {
            "new": self._new,
            "edit": self._edit,
            "batchedit": self._batch_edit,
            "select": self._select,
            "redirect": self._redirect,
            "compile": self._compile,
            "cd": lambda given: self._change_folder(_first(given).value),
            "var": self._define,
            "set": self._set,
            "estimate": lambda _: self._emit("allocateloads"),
            **dict.fromkeys(("more", "m", "~"), self._more),
            **dict.fromkeys(("solve", "solveall"), self._solve),
            **dict.fromkeys(("clear", "clearall"), self._clear),
        }

    def walk(self, path: str) -> None:
        if path in self._open:
            raise ScriptError(f"{path!r:.200} calls itself. Take out one of the Redirect or Compile commands.")
        self._open.append(path)
        self._draft.limits.check_depth(len(self._open))
        self._spend(BYTES_PER_CALL)
        self._folder = folder_of(path)
        for number, line in commands_of(self._files.text(path)):
            self._place = place = f"Line {number} of {path!r:.200}"
            try:
                self._run(self._parameters(line))
            except ScriptError as error:
                raise unreadable(f"{place}: {error}", "invalid_script") from None
        self._open.pop()

    def _parameters(self, line: str) -> list[Parameter]:
        """The engine stops at the first empty value."""
        given, rest = [], parameters_of(line)
        for name, value in rest:
            if not value:
                break
            given.append(Parameter(name, self._expanded(value)))
        if any(value for _, value in rest):
            self._note("left_out", "an empty value ends the command, as in OpenDSS. What follows it is not read.")
        return given

    def _run(self, given: list[Parameter]) -> None:
        if not given:
            return
        first, *rest = given
        if first.name:
            owner, _, name = self._expanded(first.name).rpartition(".")
            if owner and not self._activate(owner):
                return
            self._more([Parameter(name, first.value), *rest])
            return
        command = self._names.commands.full(first.value)
        if command in self._handlers:
            self._handlers[command](rest)
        elif command in known.SWITCHING_COMMANDS:
            self._switch(command, rest)
        elif command in known.PLAIN_COMMANDS:
            self._emit(command, rest)
        elif command in known.REFUSED_COMMANDS:
            raise ScriptError(f"{command} {known.REFUSED_COMMANDS[command]}")
        else:
            self._draft.note("skipped_command", command, SKIPPED)

    def _new(self, given: list[Parameter]) -> None:
        kind, name = _split(_first(given).value)
        if kind == "circuit":
            self._kind, self._name = SOURCE
            self._defined.add(SOURCE)
            self._emit("new", [Parameter("", f"circuit.{name}")])
            self._apply("edit", given[1:], last=0)  # The command has set the source's first property, its bus.
            return
        kind = self._class(kind)
        if self._duplicates and (kind, name) in self._defined:
            self._draft.note("split", f"{kind}.{name}", "defined several times. The others' ids end in a number.")
            name = f"{name}.{len(self._defined)}"
        self._kind, self._name = element = kind, name
        if element in self._defined:
            self._draft.note("redefined", ".".join(element), "defined twice. The second definition edits the first.")
        self._apply("edit" if element in self._defined else "new", given[1:])
        self._defined.add(element)

    def _switch(self, command: str, given: list[Parameter]) -> None:
        element = kind, _ = _split(_first(given).value)
        if element in self._defined:
            self._kind, self._name = element
        if kind not in known.RECORDERS:
            self._emit(command, given)

    def _edit(self, given: list[Parameter]) -> None:
        if self._activate(_first(given).value):
            self._more(given[1:])

    def _select(self, given: list[Parameter]) -> None:
        self._activate(_first(given).value)

    def _more(self, given: list[Parameter]) -> None:
        if not self._kind:
            raise ScriptError("this continues an element, and none comes before it. Start it with New or Edit.")
        self._apply("edit", given)

    def _batch_edit(self, given: list[Parameter]) -> None:
        kind, _, pattern = _first(given).value.partition(".")
        self._kind, self._name = self._class(kind.lower()), pattern
        self._apply("batchedit", given[1:])
        self._kind = ""

    def _activate(self, full_name: str) -> bool:
        kind, name = _split(full_name)
        if kind == "circuit":
            return False
        self._kind, self._name = self._class(kind), name
        # The engine has a few curves of its own, all with names that begin so.
        if (self._kind, name) not in self._defined and not name.startswith("default"):
            self._draft.note("left_out", f"{self._kind}.{name}"[:200], "edited before it is defined, to no effect.")
        return True

    def _class(self, kind: str) -> str:
        """A name without a class is of the class last used."""
        if (kind or self._kind) not in self._names.properties:
            raise self._names.classes.unknown(kind)
        return kind or self._kind

    def _apply(self, command: str, given: list[Parameter], last: int = -1) -> None:
        if self._kind not in known.RECORDERS:
            settings = self._vetted(self._names.properties[self._kind].spelled_out(given, last))
            self._emit(command, [Parameter("", f"{self._kind}.{self._name}"), *settings])

    def _vetted(self, settings: Iterable[Parameter]) -> Iterator[Parameter]:
        kind, element = self._kind, f"{self._kind}.{self._name}"[:200]
        for setting in settings:
            name, value = setting
            if name in known.LIBRARY_PROPERTIES:
                if value.lower() != "none":
                    raise ScriptError(f"{element} loads a library through {name}, which is never done. Take it out.")
            elif name == "action" and value[0].lower() not in known.HARMLESS_ACTIONS.get(kind, value[0].lower()):
                self._draft.note("skipped_command", f"{kind} action", SKIPPED)
            elif name in self._names.file_properties and name not in TABLE_PROPERTIES:
                raise ScriptError(f"{element} names a file in {name}, which is not read. Take it out.")
            elif name not in known.DROPPED_PROPERTIES:
                yield from self._data.inlined(kind, setting, self._extents[kind, self._name])

    def _set(self, given: list[Parameter]) -> None:
        for option in self._names.options.spelled_out(given):
            name, value = option
            if name in known.PLAIN_OPTIONS:
                self._emit("set", self._data.inlined("", option, Extent()))
            elif name == "mode":
                self._set_mode(value)
            elif name == "allowduplicates":
                self._duplicates = value.lower().startswith(("y", "t"))
            elif name == "datapath":
                self._change_folder(value)
            elif name in ("element", "object"):
                self._activate(value)
            elif name in ("class", "type"):
                self._kind = self._class(value.lower())
            elif name == "cktmodel" and value.lower().startswith("p"):
                raise ScriptError("the circuit is a positive-sequence equivalent. Send the model with its phases.")

    def _set_mode(self, mode: str) -> None:
        self._solves = _STEADY_MODE.match(mode) is not None
        self._emit("set", [Parameter("mode", mode if self._solves else "snapshot")])

    def _solve(self, given: list[Parameter]) -> None:
        self._set([option for option in given if option.value.lower() != "all"])
        if self._solves:
            self._emit("solve")
        else:
            self._note("skipped_command", "only load flows are solved, so what this study would change is left out.")

    def _clear(self, _: list[Parameter]) -> None:
        self._defined.clear()
        self._extents.clear()
        self._kind, self._solves, self._duplicates = "", True, False
        self._emit("clear")

    def _redirect(self, given: list[Parameter]) -> None:
        folder = self._folder
        self._compile(given)
        self._folder = folder

    def _compile(self, given: list[Parameter]) -> None:
        """Unlike Redirect, it stays in the folder of the file."""
        if given:
            path = self._locate(given[0].value, self._files.find_script)
            self.walk(path)
            self._folder = folder_of(path)

    def _change_folder(self, name: str) -> None:
        if folder := self._files.find_folder(self._folder, name):
            self._folder = folder
        else:
            self._note("assumed_path", "its folder is not among the files, so the present one is kept.")

    def _locate(self, name: str, find: Callable[[str, str], str | None]) -> str:
        path = find(self._folder, name)
        if path is None:
            raise self._files.missing(name)
        if is_absolute(name):
            self._draft.note("assumed_path", path, "read in place of an absolute path that ends the same way.")
        return path

    def _define(self, given: list[Parameter]) -> None:
        for name, value in given:
            if name:
                self._variables[name.lower()] = self._expanded(value)

    def _expanded(self, text: str) -> str:
        def value_of(match: re.Match[str]) -> str:
            value = self._variables.get(match[0].lower(), match[0])
            self._spend(len(value))
            return value

        return VARIABLE.sub(value_of, text) if "@" in text else text

    def _emit(self, command: str, given: Iterable[Parameter] = ()) -> None:
        words = [command]
        for name, value in given:
            if not re.fullmatch(r"[\w%-]*", name):
                raise ScriptError(f"{name!r:.80} is no parameter of {command}. Mend it or take it out.")
            words.append(f"{name}={quoted(value)}" if name else quoted(value))
        self.steps.append(Step(self._place, " ".join(words)))
        self._spend(len(self._place) + len(self.steps[-1].command))
        self._draft.limits.check_elements(len(self._defined))

    def _spend(self, size: int) -> None:
        self._size += size
        self._draft.limits.check_bytes(self._size)

    def _note(self, code: str, sentence: str) -> None:
        self._draft.note(code, self._place.replace("'", ""), sentence)


def _first(given: list[Parameter]) -> Parameter:
    if not given:
        raise ScriptError("the command names nothing to act on. Complete it, or take it out.")
    return given[0]


def _split(full_name: str) -> tuple[str, str]:
    kind, dot, name = full_name.lower().partition(".")
    return (kind, name) if dot else ("", kind)
