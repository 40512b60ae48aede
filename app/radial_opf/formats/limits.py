"""How much an upload may hold."""

from dataclasses import dataclass

from radial_opf.network.findings import InvalidInputError, finding

VALUES_PER_ELEMENT = 24
SPARE_VALUES = 100_000  # Room for what is no element, such as pandapower's standard types.


class TooLargeError(InvalidInputError):
    """Input past one of the limits."""


def too_large(detail: str) -> TooLargeError:
    return TooLargeError([finding("too_large", detail)])


@dataclass(frozen=True)
class ReadLimits:
    """`max_bytes` counts after decompression. `max_depth` is the nesting of JSON, XML and MATLAB brackets.

    The script limits are for the process that runs OpenDSS's engine.
    """

    max_bytes: int = 256 * 2**20
    max_depth: int = 32
    max_elements: int = 1_000_000
    max_script_s: float = 120
    max_script_memory_bytes: int = 4 * 2**30

    @property
    def max_values(self) -> int:
        """Cells or JSON values. A two-byte value takes tens of bytes once parsed, so bytes alone bound too little."""
        return SPARE_VALUES + VALUES_PER_ELEMENT * self.max_elements

    def check_bytes(self, count: int) -> None:
        if count > self.max_bytes:
            raise too_large(f"The content, unpacked, is over the limit of {self.max_bytes:,} bytes. Send less.")

    def check_depth(self, depth: int) -> None:
        if depth > self.max_depth:
            raise too_large(f"The content is nested deeper than the limit of {self.max_depth} levels. Flatten it.")

    def check_elements(self, count: int) -> None:
        if count > self.max_elements:
            raise too_large(f"The network has more than the limit of {self.max_elements:,} elements. Split it.")

    def check_values(self, count: int) -> None:
        if count > self.max_values:
            raise too_large(
                f"The content has more values than a network at the limit of {self.max_elements:,} elements. "
                "Split it, or leave out what is not the network."
            )


DEFAULT_LIMITS = ReadLimits()
