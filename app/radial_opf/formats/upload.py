"""An uploaded file, and the views of it that readers share. Each is made once, when first asked for."""

import re
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from radial_opf.formats.archive import GZIP_MAGIC, ZIP_MAGIC, Archive, gunzip
from radial_opf.formats.errors import unreadable
from radial_opf.formats.limits import ReadLimits
from radial_opf.formats.text import read_json, recode_file
from radial_opf.network.findings import Finding

_JSON_OBJECT = re.compile(rb"\s*\{")
MODELS = ("balanced", "unbalanced")


class Choice(NamedTuple):
    """What the caller asks for, where a file can be read in several ways."""

    entry: str | None = None
    model: str | None = None


NO_CHOICE = Choice()


class Upload:
    """gzip, and a zip around a single file, are taken off first.

    `path` is where it lies on the caller's own disk, so that a script finds the files beside it. It may be a folder.
    """

    def __init__(self, data: bytes, limits: ReadLimits, choice: Choice = NO_CHOICE, path: Path | None = None) -> None:
        limits.check_bytes(len(data))
        self.limits, self.choice, self.path = limits, choice, path
        self.member: str | None = None
        """The name of the single file that was in a zip."""
        self.warnings: list[Finding] = []
        self.data = gunzip(data, limits) if data.startswith(GZIP_MAGIC) else data
        if self.is_zip and len(self.archive.names) == 1:
            self.member = self.archive.names[0]
            self.data = self.archive.read(self.member)
            del self.archive
        self.was_packed = self.data is not data

    @property
    def is_zip(self) -> bool:
        return self.data.startswith(ZIP_MAGIC)

    @property
    def is_json(self) -> bool:
        return not self.is_zip and _JSON_OBJECT.match(self.utf8) is not None

    @cached_property
    def archive(self) -> Archive:
        if not self.is_zip:
            raise unreadable("This is neither a workbook nor a zip of several files. Leave the format to be detected.")
        return Archive(self.data, self.limits)

    @cached_property
    def utf8(self) -> bytes:
        utf8, warnings = recode_file(self.data)
        self.warnings += warnings
        return utf8

    @cached_property
    def document(self) -> dict[str, Any]:
        document = read_json(self.utf8, self.limits)
        if not isinstance(document, dict):
            raise unreadable("The file's JSON is not an object. Send the whole network, in braces.")
        return document
