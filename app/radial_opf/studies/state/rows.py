"""The rows that describe a load flow. Result types are plain dictionaries at run time."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, with_config
from typing_extensions import TypedDict

from radial_opf.network.findings import Finding

LimitName = Literal[
    "v_min_pu",
    "v_max_pu",
    "max_i_a",
    "max_loading_percent",
    "min_energy_mwh",
    "capacity_mwh",
    "final_energy_mwh",
    "ramp_up_mw_per_min",
    "ramp_down_mw_per_min",
]


@with_config(ConfigDict(use_attribute_docstrings=True))
class Row(TypedDict):
    pass


class Provenance(Row):
    """What produced the result."""

    versions: dict[str, str]
    settings: dict[str, Any]


class Result(Row):
    warnings: list[Finding]
    timings: Annotated[dict[str, float], Field(description="Seconds in each stage.")]
    provenance: Provenance


class PowerRow(Row):
    id: str
    p_mw: float
    q_mvar: float


class BusRow(Row):
    """Figures are null at a bus that no source reaches."""

    id: str
    v_pu: float | None
    angle_deg: float | None
    margin_low_pu: float | None
    """Voltage less its minimum."""
    margin_high_pu: float | None
    """Maximum less the voltage."""
    price_per_mwh: float | None
    """Rise in the objective for each further MW drawn here. Null where nothing was optimised."""


class BranchRow(Row):
    """A line, transformer or switch. Powers enter the branch. A transformer's `from` end is its high-voltage one."""

    id: str
    i_from_a: float
    i_to_a: float
    p_from_mw: float
    q_from_mvar: float
    p_to_mw: float
    q_to_mvar: float
    loading_percent: float | None
    """The higher of the two currents over its rating. Null where unrated."""
    margin_a: float | None
    """The current that the more loaded end can still take. Null where unrated."""


class LimitRow(Row):
    id: str
    limit: LimitName
    """The field that sets the limit."""
    value: float
    """The limit, in that field's unit."""
    reached: float
    """What is reached, in the same unit."""


class Violation(LimitRow):
    period: int | None
    """The step, counted from 0, in a job with a horizon."""


class Binding(LimitRow):
    worth: float
    """Fall in the hourly objective for each unit by which the limit is relaxed: per pu, per A or per percent."""


class State(Row):
    """Figures from a converged AC load flow."""

    losses_mw: float
    """Active losses in lines and transformers."""
    sources: list[PowerRow]
    buses: list[BusRow]
    branches: list[BranchRow]
