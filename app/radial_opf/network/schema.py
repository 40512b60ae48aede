"""The network as callers write it. Rows are slotted dataclasses, which keeps 100,000 buses small in memory."""

import copy
from typing import Annotated, Any, Literal, TypeVar, cast, dataclass_transform

from pydantic import ConfigDict, Field, TypeAdapter, WithJsonSchema
from pydantic.dataclasses import dataclass

LARGEST = 1e12  # Far above any real quantity, and low enough that products of them stay finite.
Record = TypeVar("Record")


def _inherit_descriptions(json_schema: dict[str, Any], cls: type) -> None:
    """Pydantic reads a field's docstring only in the class that declares it."""
    for base in cls.__mro__[1:]:
        for name, field in getattr(base, "__pydantic_fields__", {}).items():
            if field.description:
                json_schema["properties"][name].setdefault("description", field.description)


CONFIG = ConfigDict(extra="forbid", use_attribute_docstrings=True, json_schema_extra=_inherit_descriptions)

Id = Annotated[
    str,
    Field(min_length=1, max_length=256, coerce_numbers_to_str=True),
    WithJsonSchema({"type": ["string", "integer"], "minLength": 1, "maxLength": 256}),
]
Name = Annotated[str, Field(max_length=1024, coerce_numbers_to_str=True)]
Flag = Annotated[bool, Field(strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=LARGEST)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=1 / LARGEST, le=LARGEST)]
Fraction = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0.01, le=1)]
SignedFraction = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-1, le=1)]
Position = Annotated[int, Field(ge=-1000, le=1000)]


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(Field,))
def schema(cls: type[Record]) -> type[Record]:
    """Make a class a part of the request schema: validated, frozen, and described by its fields' docstrings."""
    return cast(type[Record], dataclass(frozen=True, slots=True, kw_only=True, config=CONFIG)(cls))


@schema
class Element:
    id: Id
    """The caller's own id. An integer is read as its string."""
    name: Name | None = None
    """A label for people."""


@schema
class Bus(Element):
    """A point of connection, with its voltage band."""

    vn_kv: Annotated[Positive, Field(examples=[20.0])]
    """Rated line-to-line voltage, kV."""
    v_min_pu: NonNegative = 0.9
    """Lowest allowed voltage, per unit of `vn_kv`."""
    v_max_pu: Positive = 1.1
    """Highest allowed voltage, per unit of `vn_kv`."""


@schema
class Connected(Element):
    bus: Id
    """Id of the bus that it is connected to."""
    in_service: Flag = True
    """False disconnects it."""


@schema
class Source(Connected):
    """The upstream grid, at a fixed voltage. One for each energised tree."""

    v_pu: Annotated[Positive, Field(ge=0.1, le=10)] = 1.0
    """Voltage, per unit of the bus's `vn_kv`."""
    angle_deg: Number = 0.0
    """Voltage angle, degrees. It shifts the reported angles and nothing else."""
    price_per_mwh: Number = 1.0
    """Paid for each MWh imported, and earned for each MWh exported."""
    price_per_mw2h: NonNegative = 0.0
    """Cost per hour of the import squared, per MW²."""
    cost_per_h: Number = 0.0
    """Fixed cost per hour."""


@schema
class Conductor(Element):
    in_service: Flag = True
    """False disconnects both ends."""
    p_bound_mw: Positive | None = None
    """AR-OPF's bound (12.g) on active power away from the source, MW. Not a physical limit."""
    q_bound_mvar: Positive | None = None
    """AR-OPF's bound (12.g) on reactive power away from the source, Mvar. Not a physical limit."""


@schema
class Line(Conductor):
    """An overhead line or cable, as a pi circuit. It may point either way."""

    from_bus: Id
    """Id of the bus at one end."""
    to_bus: Id
    """Id of the bus at the other end."""
    length_km: Annotated[Positive, Field(examples=[1.2])]
    """Length, km."""
    r_ohm_per_km: Annotated[NonNegative, Field(examples=[0.193])]
    """Series resistance, ohm per km."""
    x_ohm_per_km: Annotated[Number, Field(examples=[0.119])]
    """Series reactance, ohm per km."""
    c_nf_per_km: Number = 0.0
    """Shunt capacitance, nF per km."""
    g_us_per_km: NonNegative = 0.0
    """Shunt conductance, microsiemens per km."""
    max_i_a: Annotated[Positive | None, Field(examples=[280.0])] = None
    """Current rating at both ends, A. Leave it out for no limit."""


@schema
class Tap:
    """A tap changer. Each step from neutral raises one winding's rated voltage by `step_percent`."""

    side: Literal["hv", "lv"]
    """The winding that it acts on."""
    position: Position
    """Present position."""
    neutral: Position = 0
    """Position at which the winding has its rated voltage."""
    min: Position
    """Lowest position."""
    max: Position
    """Highest position."""
    step_percent: Annotated[Number, Field(examples=[1.5])]
    """Change of the winding's voltage for each step, percent."""
    controllable: Flag = False
    """True lets `opf` and `schedule` choose the position."""
    max_moves: Annotated[int, Field(ge=0, le=100_000)] | None = None
    """Most single steps that it may make in one job, counted from `position`."""


@schema
class Transformer(Conductor):
    """A two-winding transformer, as a T circuit behind an ideal ratio."""

    hv_bus: Id
    """Id of the bus at the high-voltage winding."""
    lv_bus: Id
    """Id of the bus at the low-voltage winding."""
    sn_mva: Annotated[Positive, Field(examples=[25.0])]
    """Rated power, MVA."""
    vn_hv_kv: Annotated[Positive, Field(examples=[110.0])]
    """Rated voltage of the high-voltage winding, kV."""
    vn_lv_kv: Annotated[Positive, Field(examples=[20.0])]
    """Rated voltage of the low-voltage winding, kV."""
    vk_percent: Annotated[Positive, Field(examples=[12.0])]
    """Short-circuit voltage, percent."""
    vkr_percent: Annotated[NonNegative, Field(examples=[0.41])]
    """Resistive part of the short-circuit voltage, percent."""
    pfe_kw: NonNegative = 0.0
    """Iron losses, kW."""
    i0_percent: NonNegative = 0.0
    """No-load current, percent."""
    shift_deg: Number = 0.0
    """Angle by which the low-voltage side lags, degrees."""
    max_loading_percent: Positive | None = 100.0
    """Highest allowed current in either winding, percent of its rated current. Null for no limit."""
    tap: Tap | None = None
    """The tap changer, if it has one."""


@schema
class Switch(Element):
    """A switch between two buses, with no impedance."""

    from_bus: Id
    """Id of the bus at one end."""
    to_bus: Id
    """Id of the bus at the other end."""
    closed: Flag = True
    """True joins the buses."""


@schema
class Shunt(Connected):
    """A constant admittance."""

    q_mvar: Annotated[Number, Field(examples=[-0.3])]
    """Reactive power drawn at rated voltage, Mvar. Negative for a capacitor."""
    p_mw: Number = 0.0
    """Active power drawn at rated voltage, MW."""


@schema
class Load(Connected):
    """A constant power, positive when it draws. With `p_min_mw` and `shed_cost_per_mwh` it can be reduced."""

    p_mw: Annotated[Number, Field(examples=[0.4])]
    """Active power, MW."""
    q_mvar: Number = 0.0
    """Reactive power, Mvar. It falls in proportion when the load is reduced."""
    p_min_mw: NonNegative | None = None
    """Lowest active power that it can be reduced to, MW."""
    shed_cost_per_mwh: Number | None = None
    """Cost of each MWh not served."""


@schema
class Cost:
    """A device's cost per hour. Give active power either `per_mwh` and `per_mw2h`, or `points`."""

    per_h: Number = 0.0
    """Fixed cost per hour."""
    per_mwh: Number = 0.0
    """Cost of each MWh fed in."""
    per_mw2h: NonNegative = 0.0
    """Cost per hour of active power squared, per MW²."""
    per_mvarh: Number = 0.0
    """Cost of each Mvarh fed in."""
    per_mvar2h: NonNegative = 0.0
    """Cost per hour of reactive power squared, per Mvar²."""
    points: Annotated[list[tuple[Number, Number]], Field(min_length=2, max_length=1000)] | None = None
    """A convex curve of `[p_mw, cost per hour]` pairs in rising order. Its end segments continue outwards."""


@schema
class Generator(Connected):
    """A controllable device, positive when it feeds the network. With no reactive field, Q is 0."""

    p_min_mw: Number = 0.0
    """Lowest active power, MW."""
    p_max_mw: Annotated[Number, Field(examples=[2.0])]
    """Available active power, MW."""
    q_min_mvar: Number | None = None
    """Lowest reactive power, Mvar."""
    q_max_mvar: Number | None = None
    """Highest reactive power, Mvar."""
    s_max_mva: NonNegative | None = None
    """Highest apparent power, MVA."""
    min_power_factor: Fraction | None = None
    """Lowest power factor, leading or lagging."""
    power_factor: SignedFraction | None = None
    """Fixed power factor. Negative absorbs reactive power while it feeds active power."""
    cost: Cost | None = None
    """Its cost. None is free."""
    ramp_up_mw_per_min: NonNegative | None = None
    """Fastest rise of active power in a `schedule`, MW per minute."""
    ramp_down_mw_per_min: NonNegative | None = None
    """Fastest fall of active power in a `schedule`, MW per minute."""
    initial_p_mw: Number | None = None
    """Active power before a `schedule` starts, MW. The first step ramps from it."""


@schema
class Storage(Generator):
    """A battery or other store. A negative `p_min_mw` lets it charge."""

    capacity_mwh: Positive | None = None
    """Most energy that it holds, MWh. Leave it out to ignore energy."""
    energy_mwh: NonNegative | None = None
    """Energy held now, MWh."""
    min_energy_mwh: NonNegative = 0.0
    """Least energy that it may hold, MWh."""
    final_energy_mwh: NonNegative | None = None
    """Energy at the end of a `schedule`, MWh. By default `energy_mwh`."""
    charge_efficiency: Fraction = 1.0
    """Share of the energy drawn that is stored."""
    discharge_efficiency: Fraction = 1.0
    """Share of the energy released that reaches the network."""


@schema
class Network:
    """A balanced network that is operated radially. Powers are three-phase."""

    name: Name | None = None
    """A label for people."""
    frequency_hz: Positive = 50.0
    """System frequency, Hz."""
    buses: Annotated[list[Bus], Field(min_length=1)]
    sources: list[Source]
    lines: list[Line] = Field(default_factory=list)
    transformers: list[Transformer] = Field(default_factory=list)
    switches: list[Switch] = Field(default_factory=list)
    shunts: list[Shunt] = Field(default_factory=list)
    loads: list[Load] = Field(default_factory=list)
    generators: list[Generator] = Field(default_factory=list)
    storage: list[Storage] = Field(default_factory=list)


ROW_TYPES: dict[str, type[Element]] = {
    "buses": Bus,
    "sources": Source,
    "lines": Line,
    "transformers": Transformer,
    "switches": Switch,
    "shunts": Shunt,
    "loads": Load,
    "generators": Generator,
    "storage": Storage,
}
NETWORK = TypeAdapter(Network)


def network_document(network: Network) -> dict[str, Any]:
    """The network as JSON-ready data that reads back equal. Fields that are null by default are left out."""
    document = NETWORK.dump_python(network, mode="json", exclude_none=True)
    for row, transformer in zip(document["transformers"], network.transformers, strict=True):
        row["max_loading_percent"] = transformer.max_loading_percent
    return document


def count_elements(network: Network) -> int:
    return sum(len(getattr(network, name)) for name in ROW_TYPES)


def unchecked_copy(record: Record, **changes: object) -> Record:
    """A changed copy of a network or row, without the validation that `dataclasses.replace` would run again."""
    changed = copy.copy(record)
    for name, value in changes.items():
        object.__setattr__(changed, name, value)
    return changed
