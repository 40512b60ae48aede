"""Count rows and cells while they are read, so that an oversized file is refused before it is all in memory."""

from radial_opf.formats.limits import ReadLimits

SPARE_ROWS = 1000  # Titles, headers and remarks. The exact count of elements is checked afterwards.


class Tally:
    def __init__(self, limits: ReadLimits) -> None:
        self.limits = limits
        self._rows = -SPARE_ROWS
        self._values = 0

    def add_row(self) -> None:
        self._rows += 1
        self.limits.check_elements(self._rows)

    def add_values(self, count: int) -> None:
        self._values += count
        self.limits.check_values(self._values)
