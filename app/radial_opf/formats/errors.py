"""The refusal of a file that cannot be read any further."""

from radial_opf.network.findings import InvalidInputError, finding


def unreadable(detail: str, code: str = "unreadable_file") -> InvalidInputError:
    return InvalidInputError([finding(code, detail)])
