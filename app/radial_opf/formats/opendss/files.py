"""The files that a script may name, found as Windows finds them: either slash, and letters in any case."""

import posixpath
import re
import unicodedata
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from radial_opf.formats.archive import member_path
from radial_opf.formats.limits import ReadLimits
from radial_opf.formats.opendss.syntax import ScriptError
from radial_opf.formats.text import recode_file
from radial_opf.network.findings import Finding, name_some

SCRIPT_SUFFIX = ".dss"
LONGEST_PATH = 1024
_ROOT = re.compile(r"[A-Za-z]:/*|/+")


class Files(ABC):
    """Paths have forward slashes, and start from the top of the upload, which is `.`."""

    def __init__(self, limits: ReadLimits) -> None:
        self.limits = limits
        self.warnings: list[Finding] = []
        self._bytes_read = 0

    @abstractmethod
    def children(self, folder: str) -> Iterable[str]:
        """The names in a folder. A file has none."""

    @abstractmethod
    def is_file(self, path: str) -> bool: ...

    @abstractmethod
    def _content(self, path: str) -> bytes: ...

    @abstractmethod
    def cure(self) -> str:
        """What to do about a file that is not found."""

    def read(self, path: str) -> bytes:
        """A file counts towards the limit each time that it is read, so scripts that call each other cannot grow."""
        data = self._content(path)
        self._bytes_read += len(data)
        self.limits.check_bytes(self._bytes_read)
        return data

    def text(self, path: str) -> str:
        utf8, warnings = recode_file(self.read(path), f"File {path!r:.200}")
        self.warnings += [found for found in warnings if found not in self.warnings]
        return utf8.decode()

    def find(self, folder: str, name: str, is_wanted: Callable[[str], bool] | None = None) -> str | None:
        """An absolute path is from the author's machine, so it stands for its longest end that is in the upload."""
        name = name.strip().replace("\\", "/")
        if len(name) > LONGEST_PATH or "\0" in name:
            return None
        if root := _ROOT.match(name):
            parts = [part for part in posixpath.normpath("/" + name[root.end() :]).split("/") if part]
            tries = [posixpath.join(start, *parts[at:]) for at in range(len(parts)) for start in (folder, ".")]
        else:
            tries = [posixpath.join(folder, name)]
        found = (self._as_spelled(posixpath.normpath(path)) for path in tries)
        return next((path for path in found if path and (is_wanted or self.is_file)(path)), None)

    def find_script(self, folder: str, name: str) -> str | None:
        return self.find(folder, name) or self.find(folder, name + SCRIPT_SUFFIX)

    def find_folder(self, folder: str, name: str) -> str | None:
        return self.find(folder, name, lambda path: any(self.children(path)))

    def missing(self, name: str) -> ScriptError:
        return ScriptError(f"the file {name!r:.200} is not among those that the script may read. {self.cure()}")

    def _as_spelled(self, path: str) -> str | None:
        found = "."
        for part in path.split("/"):
            if part not in (".", "..") and part not in (names := self.children(found)):
                alike = sorted(name for name in names if _folded(name) == _folded(part))
                if len(alike) > 1:
                    raise ScriptError(f"{part!r:.200} could be any of {name_some(alike)}. Spell it as one of them.")
                if not alike:
                    return None
                part = alike[0]
            found = posixpath.normpath(posixpath.join(found, part))
        return found


class UploadedFiles(Files):
    """Files in memory. No path leads out of them."""

    def __init__(self, names: Iterable[str], read: Callable[[str], bytes], limits: ReadLimits) -> None:
        super().__init__(limits)
        self._read = read
        self.members = {posixpath.normpath(f"/{member_path(name)}").lstrip("/"): name for name in names}
        self._children: dict[str, set[str]] = defaultdict(set)
        for path in self.members:
            while 0 < len(path) <= LONGEST_PATH:
                path, name = posixpath.split(path)
                self._children[path or "."].add(name)

    def children(self, folder: str) -> Iterable[str]:
        return self._children.get(folder, ())

    def is_file(self, path: str) -> bool:
        return path in self.members

    def _content(self, path: str) -> bytes:
        return self._read(self.members[path])

    def cure(self) -> str:
        return "Send one zip with the script and every file that it names."


class FolderFiles(Files):
    """A folder on the caller's own disk. Outside it only `.dss` files are read, since feeders share libraries."""

    def __init__(self, root: Path, limits: ReadLimits) -> None:
        super().__init__(limits)
        self._root = root.resolve()
        self._listings: dict[str, set[str]] = {}

    def children(self, folder: str) -> Iterable[str]:
        if folder not in self._listings:
            self._listings[folder] = set()
            with suppress(OSError):
                self._listings[folder] = {child.name for child in (self._root / folder).iterdir()}
        return self._listings[folder]

    def is_file(self, path: str) -> bool:
        try:
            real = (self._root / path).resolve()
            return real.is_file() and (real.is_relative_to(self._root) or real.suffix.lower() == SCRIPT_SUFFIX)
        except (OSError, RuntimeError):  # The latter is a loop of links.
            return False

    def _content(self, path: str) -> bytes:
        try:
            with (self._root / path).open("rb") as file:
                return file.read(self.limits.max_bytes + 1)
        except OSError as error:
            raise ScriptError(f"{path!r:.200} cannot be read: {error.strerror}. Check its permissions.") from None

    def cure(self) -> str:
        return "Check its name. If it lies outside this folder, give a folder that holds all the files, and --entry."


def folder_of(path: str) -> str:
    return posixpath.dirname(path) or "."


def is_absolute(name: str) -> bool:
    return _ROOT.match(name.strip().replace("\\", "/")) is not None


def _folded(name: str) -> str:
    """macOS writes an accent as a character of its own."""
    return unicodedata.normalize("NFC", name).casefold()
