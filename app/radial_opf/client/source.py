"""From a file or a dictionary to a request."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from radial_opf.formats.errors import unreadable
from radial_opf.formats.limits import DEFAULT_LIMITS
from radial_opf.formats.registry import read_file
from radial_opf.formats.upload import Upload
from radial_opf.network.findings import Finding
from radial_opf.network.schema import network_document

Source = str | os.PathLike[str] | Mapping[str, Any]


def read_request(source: Source) -> tuple[dict[str, Any], list[Finding]]:
    """The request, and the warnings from reading its file. A network alone becomes the default job on it."""
    if isinstance(source, Mapping):
        return dict(source) if _is_request(source) else {"network": source.get("network", dict(source))}, []
    try:
        with Path(source).open("rb") as file:
            data = file.read(DEFAULT_LIMITS.max_bytes + 1)
    except OSError as error:
        raise unreadable(f"{os.fspath(source)!r} cannot be read: {error.strerror}. Check the path.") from None
    upload = Upload(data, DEFAULT_LIMITS)
    if upload.is_json and _is_request(upload.document):
        return upload.document, upload.warnings
    imported = read_file(data)
    return {"network": network_document(imported.network)}, imported.warnings


def _is_request(document: Mapping[str, Any]) -> bool:
    """A stored network's reply also holds a `network`, beside its `id` and `warnings`."""
    return ("network" in document or "network_id" in document) and not {"id", "warnings"} <= document.keys()
