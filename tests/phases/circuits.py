"""Random unbalanced circuits, each written twice: as a network, and as a script for OpenDSS to judge it by."""

import math
import random

import numpy as np
from dss import DSS

ROOT3 = math.sqrt(3)
MV, LV, SPLIT = 20.0, 0.4, 0.12 * ROOT3
ALWAYS_CONSTANT = "model=1 vminpu=0.3 vmaxpu=2"
GROUPS = {
    "Dyn1": "conns=[delta wye] leadlag=lag",
    "Dyn11": "conns=[delta wye] leadlag=lead",
    "YNyn0": "conns=[wye wye]",
    "YNd1": "conns=[wye delta] leadlag=lag",
    "Dd0": "conns=[delta delta]",
}
EDGES = {"v_min_pu": 0.985, "v_max_pu": 1.015, "v_low_pu": 0.5}
LAWS = {
    f"{ALWAYS_CONSTANT} vlowpu=0.1": None,
    "model=1 vminpu=0.985 vmaxpu=1.015": EDGES,
    "model=2": {"p_impedance_share": 1.0, "q_impedance_share": 1.0},
    "model=5 vminpu=0.985 vmaxpu=1.015": {"p_current_share": 1.0, "q_current_share": 1.0} | EDGES,
    "model=4 cvrwatts=0.7 cvrvars=2.5 vminpu=0.6 vmaxpu=1.4": {"p_exponent": 0.7, "q_exponent": 2.5},
    "model=8 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0] vminpu=0.985 vmaxpu=1.015": EDGES
    | {"p_impedance_share": 0.2, "p_current_share": 0.3, "q_impedance_share": 0.6, "q_current_share": 0.1},
}


def at(bus, *conductors):
    return ".".join([bus, *map(str, conductors)])


def triangle(matrix):
    return "[" + " | ".join(" ".join(map(repr, row[: i + 1])) for i, row in enumerate(matrix)) + "]"


class Circuit:
    """`strain` scales the generators, from none to enough to break limits."""

    def __init__(self, seed, strain=0.0, band=(0.9, 1.06)):
        self.rng = rng = random.Random(seed)
        self.band, self.phases, self.kv, self.floating, self.neutral = band, {}, {}, set(), set()
        lists = ("buses", "lines", "transformers", "switches", "shunts", "loads", "generators")
        self.network = {"model": "unbalanced", **{name: [] for name in lists}}
        v_pu, ohms = rng.uniform(1.0, 1.03), {"r_ohm": 0.3, "x_ohm": 2.0, "r0_ohm": 0.9, "x0_ohm": rng.uniform(1, 6)}
        self.network["sources"] = [{"id": "grid", "bus": self.bus(MV), "v_pu": v_pu, "price_per_mwh": 100.0, **ohms}]
        self.script = [
            "clear",
            "set defaultbasefrequency=50",
            f"new circuit.c bus1=b0 basekv={MV} pu={v_pu!r} r1=0.3 x1=2 r0=0.9 x0={ohms['x0_ohm']!r}",
        ]
        trunk = ["b0"]
        for _ in range(rng.randint(2, 4)):
            trunk.append(self.cable(rng.choice(trunk[-2:]), rng.uniform(1, 5), 250))
        if rng.random() < 0.5:
            trunk.append(self.cable(self.regulators(trunk[-1]), 2.0, 250))
        lateral = self.coupled_line(rng.choice(trunk), rng.sample([1, 2, 3], rng.randint(1, 2)), 3.0, 120)
        self.coupled_line(self.centre_tap(lateral), [1, 2], 0.03, 200)
        for _ in range(2):
            self.street(rng.choice(trunk[1:]))
        self.capacitor(rng.choice(trunk))
        for bus in list(self.phases)[1:]:
            for _ in range(rng.randint(1, 2)):
                self.load(bus)
            if strain and rng.random() < 0.6:
                self.generator(bus, strain)

    def add(self, list_name, kind, text, **fields):
        name = f"{kind}.{list_name[0]}{len(self.network[list_name])}"
        self.network[list_name].append({"id": name, **fields})
        self.script.append(f"new {name} {text}")

    def bus(self, kv, phases=(1, 2, 3), like=None):
        name = f"b{len(self.phases)}"
        self.phases[name], self.kv[name] = sorted(phases), kv
        self.network["buses"].append({"id": name, "vn_kv": kv, "v_min_pu": self.band[0], "v_max_pu": self.band[1]})
        if like in self.floating:
            self.floating.add(name)
        return name

    def cable(self, start, km, amperes):
        end, r, x, c = self.bus(self.kv[start], like=start), self.rng.uniform(0.2, 0.5), 0.1, self.rng.uniform(10, 300)
        text = f"bus1={start} bus2={end} length={km!r} r1={r!r} x1={x} r0={4 * r!r} x0={3 * x} c1={c!r} c0={c / 2!r}"
        positive = {"r_ohm_per_km": r, "x_ohm_per_km": x, "c_nf_per_km": c}
        zero = {"r0_ohm_per_km": 4 * r, "x0_ohm_per_km": 3 * x, "c0_nf_per_km": c / 2}
        ends = self.rng.sample([start, end], 2)
        fields = {"from_bus": ends[0], "to_bus": ends[1], "length_km": km, "max_i_a": amperes}
        self.add("lines", "line", f"{text} normamps={amperes}", **fields, **positive, **zero)
        return end

    def coupled_line(self, start, conductors, km, amperes):
        end, size = self.bus(self.kv[start], set(conductors) - {4}), len(conductors)
        noise = np.array([[self.rng.random() for _ in conductors] for _ in conductors])
        mutual = (noise + noise.T) / 2 * (1 - np.eye(size))
        r, x = 0.05 + 0.35 * np.eye(size), 0.6 + 0.05 * mutual + 0.15 * np.eye(size)
        r, x, c = r.tolist(), x.tolist(), (12 * np.eye(size) - 3 * mutual).tolist()
        text = f"phases={size} bus1={at(start, *conductors)} bus2={at(end, *conductors)} length={km!r}"
        text += f" rmatrix={triangle(r)} xmatrix={triangle(x)} cmatrix={triangle(c)} normamps={amperes}"
        matrices = {"r_matrix_ohm_per_km": r, "x_matrix_ohm_per_km": x, "c_matrix_nf_per_km": c}
        fields = {"from_bus": start, "to_bus": end, "length_km": km, "max_i_a": amperes, "conductors": conductors}
        self.add("lines", "line", text, **fields, **matrices)
        if 4 in conductors:
            self.neutral |= {start, end}
        return end

    def transformer(self, text, hv, lv, mva, kvs, x, **fields):
        rating = {"hv_bus": hv, "lv_bus": lv, "sn_mva": mva, "vn_hv_kv": kvs[0], "vn_lv_kv": kvs[1]}
        leakage = {"vk_percent": math.hypot(x, x / 4), "vkr_percent": x / 4, "ground_leakage_ppm": 1.0}
        count = len(kvs)
        text += f" kvs={list(kvs)} kvas={[mva * 1000] * count} xhl={x} %rs={[x / 8] * count}"
        self.add("transformers", "transformer", text, **rating, **leakage, **fields)

    def regulators(self, start):
        end = self.bus(MV)
        for phase in (1, 2, 3):
            position, winding = self.rng.randint(-2, 2), {"conductors": [phase]}
            text = f"phases=1 buses=[{at(start, phase)} {at(end, phase)}] taps=[1 {1 + 0.00625 * position!r}]"
            tap = {"side": "lv", "position": position, "min": -16, "max": 16, "step_percent": 0.625}
            self.transformer(
                text, start, end, 3, [MV / ROOT3] * 2, 0.01, hv_winding=winding, lv_winding=winding, tap=tap
            )
        return end

    def centre_tap(self, start):
        end, phase = self.bus(SPLIT, (1, 2)), self.phases[start][0]
        text = f"phases=1 windings=3 buses=[{at(start, phase)} {end}.1.0 {end}.0.2] xht=2 xlt=1.4 %imag=0.5"
        third = {"bus": end, "vn_kv": 0.12, "conductors": [0], "star_conductor": 2, "vkr_hv_percent": 0.5}
        third |= {"vk_hv_percent": math.hypot(2, 0.5), "vk_lv_percent": math.hypot(1.4, 0.5), "vkr_lv_percent": 0.5}
        windings = {"hv_winding": {"conductors": [phase]}, "lv_winding": {"conductors": [1]}, "tertiary_winding": third}
        self.transformer(
            text, start, end, 0.05, [MV / ROOT3, 0.12, 0.12], 2, i0_percent=0.5, magnetising_side="lv", **windings
        )
        return end

    def street(self, start):
        rng, group, end = self.rng, self.rng.choice(list(GROUPS)), self.bus(LV)
        four_wires = "yn" in group and rng.random() < 0.5
        text = f"buses=[{start} {at(end, 1, 2, 3, 4 * four_wires)}] {GROUPS[group]} %noloadloss=0.2 %imag=0.4"
        core = {"pfe_kw": 0.5, "i0_percent": math.hypot(0.2, 0.4), "magnetising_side": "lv"}
        self.transformer(text, start, end, 0.25, [MV, LV], 4, vector_group=group, **core)
        if "yn" not in group:
            self.floating.add(end)
        for ohm in (2.0, None, 10.0):
            if four_wires and ohm:
                self.network["buses"][-1]["r_ground_ohm"] = ohm
                self.script.append(f"new reactor.{end} phases=1 bus1={end}.4 bus2={end}.0 r={ohm} x=0")
            if ohm != 10.0:
                km = rng.uniform(0.05, 0.2)
                end = self.coupled_line(end, [1, 2, 3, 4], km, 200) if four_wires else self.cable(end, km, 200)

    def capacitor(self, bus):
        connection = self.rng.choice(["wye", "delta"])
        text = f"bus1={bus} kv={MV} kvar=300 conn={connection}"
        self.add("shunts", "capacitor", text, bus=bus, q_mvar=-0.3, connection=connection)

    def connection(self, bus, single=False):
        """A random one: its fields, and the same for OpenDSS."""
        rng, phases, kv = self.rng, self.phases[bus], self.kv[bus]
        delta = len(phases) > 1 and (bus in self.floating or rng.random() < 0.25)
        every = len(phases) == 3 and not single and rng.random() < 0.3
        conductors = phases if every else rng.sample(phases, 2 if delta else 1)
        star = [] if delta else [4 * (bus in self.neutral)]
        text = f"bus1={at(bus, *conductors, *star)} phases={3 if every else 1} conn={'delta' if delta else 'wye'}"
        fields = {"bus": bus, "conductors": conductors, "connection": "delta" if delta else "wye"}
        return fields, f"{text} kv={kv if delta or every else kv / ROOT3!r}"

    def size_mw(self, bus):
        return {MV: 0.15, LV: 0.006, SPLIT: 0.003}[self.kv[bus]] * self.rng.uniform(0.3, 1.5)

    def load(self, bus):
        (fields, text), p, (model, law) = self.connection(bus), self.size_mw(bus), self.rng.choice(list(LAWS.items()))
        text += f" kw={p * 1000!r} kvar={p * 300!r} {model}"
        self.add("loads", "load", text, p_mw=p, q_mvar=0.3 * p, voltage_dependence=law, **fields)

    def generator(self, bus, strain):
        (fields, text), p = self.connection(bus), strain * self.size_mw(bus)
        text += f" kw=0 kvar=0 {ALWAYS_CONSTANT}"
        self.add("generators", "generator", text, p_max_mw=p, min_power_factor=0.9, **fields)

    def customers(self, count):
        """Single-phase newcomers, which OpenDSS has as idle generators."""
        found = []
        for place in range(count):
            fields, text = self.connection(self.rng.choice([bus for bus, kv in self.kv.items() if kv < MV]), True)
            self.script.append(f"new generator.c{place} {text} kw=0 kvar=0 {ALWAYS_CONSTANT}")
            found.append({"id": f"generator.c{place}", **fields})
        return found


class Engine:
    """OpenDSS on a circuit."""

    def __init__(self, circuit):
        self.circuit, self.dss = circuit, DSS.NewContext()
        for command in [*circuit.script, "set maxiterations=500 tolerance=1e-8"]:
            self.dss.Text.Command = command
        self.active = self.dss.ActiveCircuit
        self.solve()

    def solve(self, devices=(), taps=()):
        """Takes rows of a result."""
        for row in devices:
            self.dss.Text.Command = f"edit {row['id']} kw={row['p_mw'] * 1e3!r} kvar={row.get('q_mvar', 0) * 1e3!r}"
        for row in taps:
            if row["tap_position"] is not None:
                self.dss.Text.Command = f"edit {row['id']} wdg=2 tap={1 + 0.00625 * row['tap_position']!r}"
        self.active.Solution.Solve()
        assert self.active.Solution.Converged
        nodes = [(bus, int(node)) for bus, node in (name.lower().split(".") for name in self.active.YNodeOrder)]
        self.kv = dict(zip(nodes, np.asarray(self.active.YNodeVarray).view(complex) / 1e3, strict=True))
        return self

    def bands(self):
        """Each phase's voltage as the contract takes it."""
        found = {}
        for bus, phases in self.circuit.phases.items():
            for phase in phases:
                if bus in self.circuit.floating:
                    across = (self.kv[bus, phase] - self.kv[bus, phase % 3 + 1]) / ROOT3
                else:
                    across = self.kv[bus, phase] - self.kv.get((bus, 4), 0)
                found[bus, phase] = abs(across) * ROOT3 / self.circuit.kv[bus]
        return found

    def unbalance_percent(self, bus):
        phasors, turn = np.array([self.kv[bus, phase] for phase in (1, 2, 3)]), np.exp(2j * np.pi / 3 * np.arange(3))
        return 100 * abs(phasors @ turn.conj()) / abs(phasors @ turn)

    def loadings(self):
        element, found = self.active.ActiveCktElement, {}
        for line in self.active.Lines:
            found[element.Name.lower()] = np.abs(np.asarray(element.Currents).view(complex)).max() / line.NormAmps
        for unit in self.active.Transformers:
            amperes = np.abs(np.asarray(element.Currents).view(complex)).reshape(unit.NumWindings, -1)[:, :-1]
            rated = [unit.kVA / unit.kV for unit.Wdg in range(1, unit.NumWindings + 1)]
            found[element.Name.lower()] = (amperes.max(axis=1) / rated).max() * math.sqrt(element.NumPhases)
        return found

    def import_mw(self):
        return -self.active.TotalPower[0] / 1e3

    def excess(self):
        """The most by which a band or a rating is passed, in per unit."""
        (low, high), bands = self.circuit.band, self.bands().values()
        return max(low - min(bands), max(bands) - high, (max(self.loadings().values()) - 1) / 10)
