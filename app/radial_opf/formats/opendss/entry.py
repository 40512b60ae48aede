"""Which script in a zip is the one to run."""

import re
from contextlib import suppress
from itertools import islice

from radial_opf.formats.draft import Draft
from radial_opf.formats.errors import unreadable
from radial_opf.formats.opendss.files import SCRIPT_SUFFIX, Files, UploadedFiles, folder_of
from radial_opf.formats.opendss.syntax import ScriptError, commands_of, parameters_of
from radial_opf.network.findings import name_some

NEW_CIRCUIT = r"""new[ \t]+(?:o\w*[ \t]*=[ \t]*)?["'(\[{]?circuit\."""
CALL = r"(?:red|redir|redirect|comp|compile)[ \t]+[^\s=]"
_NEW_CIRCUIT, _CALL = (re.compile(rf"[ \t]*{pattern}", re.IGNORECASE) for pattern in (NEW_CIRCUIT, CALL))
MOST_LISTED = 50


def named_entry(files: Files, entry: str) -> str:
    if path := files.find_script(".", entry):
        return path
    scripts = _scripts(files) if isinstance(files, UploadedFiles) else []
    cure = f"Give one of {name_some(scripts, MOST_LISTED)}." if scripts else "Give its path from the top folder."
    raise unreadable(f"The entry {entry!r:.200} is not among the files. {cure}", "unknown_entry")


def only_entry(files: UploadedFiles, draft: Draft) -> str:
    """The one script that builds a circuit, itself or through others, and that no other calls."""
    calls: dict[str, set[str]] = {}
    builders: set[str] = set()
    waiting = _scripts(files)
    while waiting:
        if (path := waiting.pop()) not in calls:
            builds, calls[path] = _survey(files, path)
            builders |= {path} if builds else set()
            waiting += calls[path]
    while callers := {path for path, called in calls.items() if path not in builders and called & builders}:
        builders |= callers
    entries = sorted(builders.difference(*(called - {path} for path, called in calls.items())) or builders)
    if len(entries) == 1:
        if len(builders) > 1:
            draft.note("assumed_entry", entries[0], "taken as the entry, since it calls the other scripts.")
        return entries[0]
    if not entries:
        raise unreadable("No .dss file here has a 'New Circuit' command. Add the master script, or name it as entry.")
    detail = f"Several scripts build a circuit: {name_some(sorted(builders), MOST_LISTED)}."
    raise unreadable(f"{detail} Name one with ?entry=, or --entry on the command line.", "ambiguous_entry")


def _scripts(files: UploadedFiles) -> list[str]:
    return sorted(path for path in files.members if path.lower().endswith(SCRIPT_SUFFIX))


def _survey(files: Files, path: str) -> tuple[bool, set[str]]:
    """Whether a script starts a circuit, and the files that it calls."""
    builds, names = False, set()
    for _, line in commands_of(files.text(path)):
        builds = builds or _NEW_CIRCUIT.match(line) is not None
        if _CALL.match(line):
            names |= {name.value for name in islice(parameters_of(line), 1, 2)}
    called = set()
    for name in names:
        with suppress(ScriptError):  # The walk reports it, if it comes that way.
            called.add(files.find_script(folder_of(path), name))
    return builds, {path for path in called if path}
