"""Slow, repeatable inputs kept in a folder that git ignores."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import orjson

FOLDER = Path(__file__).resolve().parents[2] / ".cache" / "peers"


def cached(key: list, build: Callable[[], object]):
    """A fresh copy of the JSON data that `build` returns. `key` must hold all that the data depends on."""
    path = FOLDER / f"{hashlib.sha256(orjson.dumps(key)).hexdigest()[:32]}.json"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")  # Parallel test runs must never read half a file.
        partial.write_bytes(orjson.dumps(build()))
        partial.replace(path)
    return orjson.loads(path.read_bytes())


def source_of(*modules: str) -> list[str]:
    """The text of modules of this package, for a key that changes when they do."""
    return [Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8") for module in modules]
