"""What `solve` returns."""

from abc import ABC, abstractmethod
from typing import Any, Literal
from urllib.parse import quote, urlencode

from radial_opf.client.remote import Remote, ServiceError
from radial_opf.report.spreadsheet import DecimalMark
from radial_opf.report.words.summary import summary


class Solution(ABC):
    """A job's answer. `result` is the document that the API returns under that name."""

    job_url: str | None = None
    """The job's address, where it ran on a service."""

    def __init__(self, title: str, result: dict[str, Any]) -> None:
        self.title, self.result = title, result

    def __repr__(self) -> str:
        return f"<Solution of {self.title!r}: {self.outcome}>"

    @property
    def outcome(self) -> Literal["solved", "infeasible"]:
        """`load_flow`, `conditions` and `hosting_capacity` are always `solved`. See their `violations`."""
        return self.result.get("outcome", "solved")

    def summary(self, width: int = 100) -> str:
        """The verdict in a few lines of plain text."""
        return summary(self.title, self.result, self.job_url, width)

    @abstractmethod
    def report(self) -> str:
        """The self-contained HTML report."""

    @abstractmethod
    def table(self, name: str, decimal: DecimalMark = "point") -> bytes:
        """One list of the result as CSV for Excel. Raises `LookupError`, naming the job's tables, for another name."""


class RemoteSolution(Solution):
    def __init__(self, title: str, result: dict[str, Any], remote: Remote, job_id: str) -> None:
        super().__init__(title, result)
        self._remote, self._job_id = remote, job_id
        self.job_url = f"{remote.url}/v1/jobs/{job_id}"

    def report(self) -> str:
        return self._remote.get(f"/{self._job_id}/report").decode()

    def table(self, name: str, decimal: DecimalMark = "point") -> bytes:
        query = urlencode({"decimal": decimal})
        try:
            return self._remote.get(f"/{self._job_id}/tables/{quote(name, safe='')}.csv?{query}")
        except ServiceError as error:
            if error.status == 404:
                raise LookupError(str(error)) from None
            raise
