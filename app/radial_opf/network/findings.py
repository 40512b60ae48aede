"""Errors and warnings about a caller's input."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

MOST_NAMED = 20
MOST_FINDINGS = 1000

Fault = tuple[str, str, str]
"""A code, the field at fault, and the rest of a sentence that starts with the element's name."""


class Finding(TypedDict):
    """One error or warning."""

    code: Annotated[str, Field(description="A stable name for the kind of finding.", examples=["unknown_bus"])]
    detail: Annotated[str, Field(description="What is wrong and how to mend it.")]
    pointer: Annotated[str, Field(description="JSON pointer to the place.", examples=["/network/lines/3/to_bus"])]
    id: Annotated[str | None, Field(description="The element's id, where the finding is about one.")]


class InvalidInputError(ValueError):
    """Input that cannot be used, with everything found wrong in it, up to `MOST_FINDINGS`."""

    def __init__(self, findings: Sequence[Finding]) -> None:
        self.findings = list(findings[:MOST_FINDINGS])
        if len(findings) > MOST_FINDINGS:
            self.findings.append(finding("too_many_errors", "There are more errors. Mend these, and send it again."))
        super().__init__(self.findings)

    def __str__(self) -> str:
        return "\n".join(f"{found['pointer']}: {found['detail']}".removeprefix(": ") for found in self.findings)


def finding(code: str, detail: str, pointer: str = "", element_id: str | None = None) -> Finding:
    return {"code": code, "detail": detail, "pointer": pointer, "id": element_id}


def enough(findings: Iterable[Finding]) -> list[Finding]:
    """Stop looking once there are more than a reply will list."""
    return list(itertools.islice(findings, MOST_FINDINGS + 1))


def json_pointer(*path: str | int) -> str:
    return "".join("/" + str(step).replace("~", "~0").replace("/", "~1") for step in path)


def under(prefix: str, findings: Iterable[Finding]) -> list[Finding]:
    """The same findings, as seen from a document that holds the checked one at `prefix`."""
    return [{**found, "pointer": prefix + found["pointer"]} for found in findings]


def name_some(ids: Sequence[str], most: int = MOST_NAMED) -> str:
    named = ", ".join(repr(name) for name in ids[:most])
    return named if len(ids) <= most else f"{named} and {len(ids) - most} more"
