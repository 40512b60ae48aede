"""From a file or a dictionary to a request."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from radial_opf.formats.errors import unreadable
from radial_opf.formats.limits import DEFAULT_LIMITS
from radial_opf.formats.registry import read_upload
from radial_opf.formats.upload import NO_CHOICE, Choice, Upload
from radial_opf.network.findings import Finding
from radial_opf.network.schema import network_document

Source = str | os.PathLike[str] | Mapping[str, Any]


def read_request(source: Source, choice: Choice = NO_CHOICE) -> tuple[dict[str, Any], list[Finding]]:
    """The request, and the warnings from reading its file. A network alone becomes the default job on it."""
    warnings: list[Finding] = []
    if isinstance(source, Mapping):
        request = dict(source) if _is_request(source) else {"network": source.get("network", dict(source))}
    else:
        upload = Upload(_content(source), DEFAULT_LIMITS, choice, Path(source))
        if not (upload.is_json and _is_request(upload.document)):
            imported = read_upload(upload)
            return {"network": network_document(imported.network)}, imported.warnings
        request, warnings = upload.document, upload.warnings
    if choice != NO_CHOICE:
        raise unreadable("The entry and the model choose how a network file is read. In a request, leave them out.")
    return request, warnings


def _content(source: str | os.PathLike[str]) -> bytes:
    """A folder of scripts has none of its own."""
    try:
        if Path(source).is_dir():
            return b""
        with Path(source).open("rb") as file:
            return file.read(DEFAULT_LIMITS.max_bytes + 1)
    except OSError as error:
        raise unreadable(f"{os.fspath(source)!r} cannot be read: {error.strerror}. Check the path.") from None


def _is_request(document: Mapping[str, Any]) -> bool:
    """A stored network's reply also holds a `network`, beside its `id` and `warnings`."""
    return ("network" in document or "network_id" in document) and not {"id", "warnings"} <= document.keys()
