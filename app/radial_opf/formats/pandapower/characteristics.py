"""Values that pandapower looks up by a tap's position or a shunt's step."""

from radial_opf.formats.draft import Draft
from radial_opf.formats.pandapower.net import SavedNet
from radial_opf.formats.records import Record


class Characteristics:
    def __init__(self, net: SavedNet, draft: Draft) -> None:
        self._draft = draft
        self._rows = {
            (kind, row.optional("id_characteristic"), row.optional("step")): row
            for kind in ("trafo", "shunt")
            for row in net.records(f"{kind}_characteristic_table")
        }

    def at_present_tap(self, trafo: Record) -> Record:
        """The transformer with the impedances, `voltage_ratio` and `angle_deg` of its table's row, if it has one."""
        if trafo.flag("tap_dependent_impedance", False):
            sentence = "its impedance follows a curve over the taps in the file, and stays at vk_percent here."
            self._draft.note("approximated", trafo.id, sentence)
        if not trafo.flag("tap_dependency_table", False):
            return trafo
        row = self._row("trafo", trafo, "tap_pos").values
        looked_up = {key: value for key, value in row.items() if key.startswith(("vk", "voltage_ratio", "angle_deg"))}
        return Record(trafo.id, trafo.place, {**trafo.values, **looked_up})

    def shunt_power(self, shunt: Record) -> complex:
        if shunt.flag("step_dependency_table", False):
            row = self._row("shunt", shunt, "step")
            return complex(row.number("p_mw", 0), row.number("q_mvar", 0))
        return complex(shunt.number("p_mw", 0), shunt.number("q_mvar")) * shunt.number("step", 1)

    def _row(self, kind: str, element: Record, position: str) -> Record:
        curve, step = element.number("id_characteristic_table"), element.number(position)
        if (kind, curve, step) not in self._rows:
            raise element.error(f"{kind}_characteristic_table has no step {step:g} for id {curve:g}. Add it.")
        return self._rows[kind, curve, step]
