"""How workers are woken. A wake-up names only a lane, so one that is lost or doubled is easy to make good."""

from collections.abc import Callable, Mapping
from typing import Protocol

from radial_opf.settings import Lane


class Dispatcher(Protocol):
    """Only `drain` may block."""

    def wake(self, lane: Lane) -> None:
        """Have a worker run one job of the lane. Best effort."""

    def top_up(self, queued: Mapping[Lane, int]) -> None:
        """See that each lane has as many wake-ups pending as it has queued jobs."""

    def drain(self, give_up: Callable[[], bool]) -> None:
        """Start nothing more, and let what is under way finish until `give_up` says so."""

    @property
    def connected(self) -> bool:
        """Whether wake-ups get through at present."""
