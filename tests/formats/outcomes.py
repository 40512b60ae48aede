"""Import a file and look at what comes of it."""

import pytest

from radial_opf.formats.limits import DEFAULT_LIMITS
from radial_opf.formats.registry import read_file
from radial_opf.formats.upload import Choice
from radial_opf.network.findings import InvalidInputError
from radial_opf.network.schema import network_document
from radial_opf.studies.intake import prepare, run


def solve(network, kind="load_flow", **request):
    return run(prepare({"kind": kind, "network": network_document(network), **request}))


def by_id(rows, field):
    return {row["id"]: row[field] for row in rows}


def element(rows, element_id):
    return next(row for row in rows if row.id == element_id)


def warned(imported, element_id):
    """Everything that the warnings say about one element."""
    return " ".join(found["detail"] for found in imported.warnings if repr(element_id) in found["detail"])


def refusal(data, error=InvalidInputError, limits=DEFAULT_LIMITS, format_name=None, **choice):
    with pytest.raises(error) as raised:
        read_file(data, format_name, limits, Choice(**choice))
    return str(raised.value)
