"""Job requests that ship with the package. `README.md` beside them gives their sources."""

import json
from importlib import resources
from typing import Any


def read_example(name: str) -> dict[str, Any]:
    return json.loads((resources.files(__name__) / f"{name}.json").read_bytes())
