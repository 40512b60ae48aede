"""A tap changer, as the pandapower version that wrote the file applies it."""

import cmath
import math
from dataclasses import dataclass, replace

from radial_opf.formats.draft import Draft, Row
from radial_opf.formats.equivalents.branches import TwoWindings
from radial_opf.formats.records import Record


@dataclass(frozen=True)
class Taps:
    """`prefix` is `tap` or `tap2`. A plain ratio changer stays movable. Any other is fixed where it stands."""

    draft: Draft
    trafo: Record
    prefix: str
    at_star_point: bool = False

    def apply(self, unit: TwoWindings, on_first: bool) -> TwoWindings:
        winding = unit.first if on_first else unit.second
        effect = self._effect()
        if isinstance(effect, complex):
            sentence = "its tap changer is not a plain ratio changer, so its present effect was made part of the ratio."
            self.draft.note("converted", self.trafo.id, f"{sentence} It cannot be moved here.")
            winding = replace(winding, kv=winding.kv * abs(effect))
            unit = replace(unit, shift_deg=unit.shift_deg + math.degrees(cmath.phase(effect)) * (1 if on_first else -1))
        elif effect is not None:
            winding = replace(winding, tap=effect)
        return replace(unit, first=winding) if on_first else replace(unit, second=winding)

    def _field(self, name: str) -> float | None:
        return self.trafo.optional(f"{self.prefix}_{name}")

    @property
    def _is_version_3(self) -> bool:
        return f"{self.prefix}_changer_type" in self.trafo.values

    def _kind(self) -> str | None:
        if self._is_version_3:
            return self.trafo.text(f"{self.prefix}_changer_type")
        return "Ideal" if self.trafo.flag(f"{self.prefix}_phase_shifter", False) else "Ratio"

    def _effect(self) -> Row | complex | None:
        """A movable tap, the factor that a fixed one puts on its winding's voltage, or nothing."""
        if self.prefix == "tap" and self.trafo.flag("tap_dependency_table", False):
            factor = cmath.rect(self.trafo.positive("voltage_ratio"), math.radians(self.trafo.number("angle_deg", 0)))
            return 1 / factor if self.at_star_point else factor
        percent, degree = self._field("step_percent") or 0.0, self._field("step_degree")
        position, neutral = self._field("pos"), self._field("neutral")
        if position is None or neutral is None or not (percent or degree):
            if position:
                self._note_idle("its tap has a position but no neutral or no step")
            return None
        kind, steps = self._kind(), position - neutral
        if kind == "Ideal":
            return self._ideal_shift(steps * percent / 100, steps * (degree or 0.0))
        if steps and kind not in ("Ratio", "Symmetrical"):
            self._note_idle("its tap is off neutral, but its tap_changer_type is not Ratio, Symmetrical or Ideal")
            position, steps = neutral, 0.0
        if self.prefix == "tap" and not (degree or self.at_star_point or position % 1 or neutral % 1):
            return self._movable(int(position), int(neutral), percent)
        added = cmath.rect(steps * percent / 100, math.radians(degree or 0.0))
        return self._at_star_point(added, degree) if self.at_star_point else 1 + added

    def _note_idle(self, reason: str) -> None:
        self.draft.note("tap_ignored", self.trafo.id, f"{reason}. It has no effect in pandapower, and none here.")

    def _ideal_shift(self, chord: float, degrees: float) -> complex:
        if (chord and degrees) or abs(chord) > 2:
            raise self.trafo.error(
                "an ideal phase shifter takes a step in degrees, or a small one in percent. Mend it."
            )
        return cmath.rect(1, math.radians(degrees) + 2 * math.asin(chord / 2))

    def _at_star_point(self, added: complex, degree: float | None) -> complex:
        """The factor on the star point's winding. pandapower reverses the step by its angle, so needs one set."""
        if not self._is_version_3:
            return 1 + added if degree is None else 1 - added
        if degree is None and added:
            self._note_idle("its tap is at the star point and has no tap_step_degree")
            return 1 + 0j
        return 1 / (1 + added)

    def _movable(self, position: int, neutral: int, percent: float) -> Row:
        ends = [round(end) for end in (self._field("min"), self._field("max")) if end is not None]
        if len(ends) < 2 or not min(ends) <= position <= max(ends):
            self.draft.note("approximated", self.trafo.id, "its tap range was widened to hold the tap's position.")
            ends.append(position)
        return {"position": position, "neutral": neutral, "min": min(ends), "max": max(ends), "step_percent": percent}
