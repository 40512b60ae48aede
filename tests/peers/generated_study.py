"""Write a seeded PV study in the layout of `opendss_study`: a three-phase trunk with single-phase laterals."""

import json
import random
import zipfile
from pathlib import Path

TRUNK_KM, TRUNK_MW = 12.0, 3.0  # Whatever the number of sections, so that the same limits bind.
POLES_ON_A_LATERAL, HOUSES_ON_A_POLE = 3, 2
PV_SHARE, PV_TIMES_LOAD = 0.6, 6.0
ANY_VOLTAGE = "vminpu=0.5 vmaxpu=1.5"
HEAD = """clear
set defaultbasefrequency=60
new circuit.generated bus1=t0 basekv=12.47 pu=1.03 mvasc3=200 mvasc1=180
new linecode.trunk nphases=3 units=km normamps=400 rmatrix=[0.29 | 0.10 0.29 | 0.095 0.10 0.29]
~ xmatrix=[0.66 | 0.31 0.65 | 0.24 0.26 0.66] cmatrix=[9.4 | -3.0 9.9 | -1.2 -1.9 8.9]
new linecode.lateral nphases=1 units=km normamps=400 rmatrix=[0.83] xmatrix=[0.84] cmatrix=[7.5]
new linecode.service nphases=1 units=km normamps={amperes} rmatrix=[{ohm}] xmatrix=[{ohm_x}] cmatrix=[0]
new line.breaker bus1=t1 bus2=works r1=1e-6 r0=1e-6 x1=0 x0=0 c1=0 c0=0 length=1
new transformer.works buses=[works shop] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=4
new load.shop bus1=shop.1.2 phases=1 conn=delta kv=0.48 kw=40 pf=0.9 model=5 vminpu=0.5 vmaxpu=1.5
new capacitor.bank bus1=t1 kv=12.47 kvar=150"""


def write_study(folder: Path, sections: int, seed: int = 0) -> Path:
    """Each section of the trunk has 15 conductors."""
    rng, house_kw = random.Random(seed), 1e3 * TRUNK_MW / (sections * POLES_ON_A_LATERAL * HOUSES_ON_A_POLE)
    script = [HEAD.format(amperes=25 * house_kw, ohm=1 / house_kw, ohm_x=0.3 / house_kw)]
    generators = []
    for section in range(1, sections + 1):
        ends, phase, above = f"bus1=t{section - 1} bus2=t{section}", rng.randint(1, 3), f"t{section}"
        script.append(f"new line.t{section} {ends} linecode=trunk length={TRUNK_KM / sections} units=km")
        for pole in (f"p{section}_{i}" for i in range(POLES_ON_A_LATERAL)):
            kva = 4 * HOUSES_ON_A_POLE * house_kw
            script += [
                f"new line.{pole} bus1={above}.{phase} bus2={pole}.{phase} linecode=lateral length=0.1 units=km",
                f"new transformer.{pole} phases=1 buses=[{pole}.{phase} s{pole}.{phase}] kvs=[7.2 0.24] "
                f"kvas=[{kva} {kva}] xhl=2 %loadloss=1.2 %noloadloss=0.1",
            ]
            above = pole
            for house in (f"{pole}_{i}" for i in range(HOUSES_ON_A_POLE)):
                at, kw = f"bus1={house}.{phase} phases=1 kv=0.24 {ANY_VOLTAGE}", house_kw * rng.uniform(0.2, 0.6)
                script += [
                    f"new line.{house} bus1=s{pole}.{phase} bus2={house}.{phase} linecode=service length=0.03 units=km",
                    f"new load.{house} {at} kw={kw} pf=0.95 model={rng.choice([1, 2, 4])}",
                ]
                if rng.random() < PV_SHARE:
                    script.append(f"new generator.{house} {at} kw=0 kvar=0 model=1")
                    generators.append(_inverter(house, PV_TIMES_LOAD * house_kw * rng.uniform(0.5, 1) / 1e3))
    script += ["set voltagebases=[12.47 0.48 0.41569]", "calcvoltagebases"]
    with zipfile.ZipFile(folder / "feeder.zip", "w") as archive:
        archive.writestr("study.dss", "\n".join(script))
    study = {"entry": "study.dss", "band": [0.93, 1.06], "price_per_mwh": 100.0, "allowed_percent": {}}
    (folder / "case.json").write_text(json.dumps({"study": study | {"generators": generators}}))
    return folder


def _inverter(name: str, mw: float) -> dict:
    reactive = {"s_max_mva": 1.05 * mw, "q_min_mvar": -0.44 * mw, "q_max_mvar": 0.44 * mw}
    return {"id": f"generator.{name}", "p_min_mw": 0.0, "p_max_mw": mw, **reactive}
