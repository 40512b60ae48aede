"""The names that the engine knows, and what may be done with each. What is not listed here never reaches it."""

import difflib
import functools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from radial_opf.formats.errors import unreadable
from radial_opf.formats.opendss.syntax import Parameter, ScriptError


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These change the circuit in memory, and touch no file.
SWITCHING_COMMANDS = _words("enable disable open close")
PLAIN_COMMANDS = _words("""
    calcvoltagebases setkvbase buildy init reset next sample allocateloads capacity
    makebuslist reprocessbuses setloadandgenkv reconductor reduce remove updatestorage cleanup finishtimestep
    _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
""")
REFUSED_COMMANDS = {
    "makeposseq": "makes a positive-sequence equivalent. Take it out, and the circuit is read by phase.",
    "newactor": "starts a second circuit. Send the script of one circuit.",
    "clone": "copies the circuit to other processors. Take it out.",
}
# The other options only steer reports, plots and logs.
PLAIN_OPTIONS = _words("""
    hour sec year frequency stepsize number time h tolerance maxiterations miniterations maxcontroliter algorithm
    loadmodel loadmult genmult %growth allocationfactors cfactors numallociterations loadshapeclass defaultdaily
    defaultyearly pricesignal pricecurve normvminpu normvmaxpu emergvminpu emergvmaxpu %normal voltagebases
    controlmode basefrequency defaultbasefrequency earthmodel longlinecorrection neglectloady zonelock keeplist
    reduceoption keepload zmag seasonrating seasonsignal terminal bus
""")
LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
# Traces are written to files, and the data is for the libraries.
DROPPED_PROPERTIES = _words("debugtrace memorymapping userdata shaftdata dynadata")
# An action is told by its first letter. The others of these classes save files.
HARMLESS_ACTIONS = {"loadshape": "n", "tshape": "", "priceshape": "", "energymeter": "acrt"}
RECORDERS = _words("monitor")


class Names:
    """An ordered list of names. An abbreviation stands for the first that it begins."""

    def __init__(self, kind: str, names: Iterable[str]) -> None:
        self._kind, self.names = kind, [name.lower() for name in names]
        starts = {name[:length]: at for at, name in _backwards(self.names) for length in range(1, len(name))}
        self._positions = starts | {name: at for at, name in _backwards(self.names)}

    def __contains__(self, word: str) -> bool:
        return word.lower() in self._positions

    def position(self, word: str) -> int:
        if word not in self:
            raise self.unknown(word)
        return self._positions[word.lower()]

    def full(self, word: str) -> str:
        return self.names[self.position(word)]

    def unknown(self, word: str) -> ScriptError:
        nearest = difflib.get_close_matches(word.lower()[:60], self.names, 1)
        cure = f"Did you mean {nearest[0]!r}?" if nearest else "Mend it or take it out."
        return ScriptError(f"{word!r:.80} is no {self._kind}. {cure}")

    def spelled_out(self, parameters: Sequence[Parameter], last: int = -1) -> Iterator[Parameter]:
        """Each with its full name. A value without one is for the name after the last one set."""
        for name, value in parameters:
            last = self.position(name) if name else last + 1
            if last >= len(self.names):
                raise ScriptError(f"{value!r:.80} is one value too many. Name its property, or take it out.")
            yield Parameter(self.names[last], value)


@dataclass(frozen=True)
class Vocabulary:
    commands: Names
    options: Names
    classes: Names
    properties: dict[str, Names]
    file_properties: frozenset[str]
    """Those that the engine marks as a file's name."""


@functools.cache
def vocabulary() -> Vocabulary:
    """Asked of the engine, since abbreviations and positions follow the order of its own lists."""
    try:
        from dss import DSS
        from dss_python_backend import ffi, lib
    except (ImportError, OSError):
        detail = (
            "Reading OpenDSS scripts needs the package dss-python, which is missing here. Install it, or import the "
            "script on Linux or macOS (x86-64 or ARM64) or on 64-bit Intel Windows, and send the network as JSON."
        )
        raise unreadable(detail, "engine_missing") from None
    classes = json.loads(ffi.string(lib.DSS_ExtractSchema(lib.ctx_Get_Prime(), False)))["classes"]
    properties = {
        kind["name"].lower(): Names(f"property of {kind['name']}", (each["name"] for each in kind["properties"]))
        for kind in classes
    }
    files = (each["name"] for kind in classes for each in kind["properties"] if "IsFilename" in each["flags"])
    executive = DSS.Executive
    return Vocabulary(
        commands=Names("OpenDSS command", map(executive.Command, range(1, executive.NumCommands + 1))),
        options=Names("OpenDSS option", map(executive.Option, range(1, executive.NumOptions + 1))),
        classes=Names("OpenDSS class", properties),
        properties=properties,
        file_properties=frozenset(name.lower() for name in files),
    )


def _backwards(names: list[str]) -> Iterable[tuple[int, str]]:
    return reversed(list(enumerate(names)))
