"""Optimal power flow for radial distribution networks. `radial_opf.solve` runs one job."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from radial_opf.client.call import solve
    from radial_opf.client.remote import ServiceError
    from radial_opf.client.solution import Solution
    from radial_opf.network.findings import InvalidInputError
    from radial_opf.tracker import StudyError

__all__ = ["InvalidInputError", "ServiceError", "Solution", "StudyError", "solve"]

_HOMES = {
    "solve": "client.call",
    "ServiceError": "client.remote",
    "Solution": "client.solution",
    "InvalidInputError": "network.findings",
    "StudyError": "tracker",
}


def __getattr__(name: str) -> Any:
    """Names are imported when first used, so that importing the package is instant."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
