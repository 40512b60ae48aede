"""From the pairs of nodes that an element lies between, to the schema's conductors and connections."""

from collections import Counter
from collections.abc import Iterator, Sequence

from radial_opf.formats.draft import Row
from radial_opf.network.schema import GROUND, NEUTRAL, PHASES

Leg = tuple[int, int]


def device_legs(nodes: Sequence[int], phases: int, connection: str) -> list[Leg]:
    """A wye's last node is its star point. A delta of one or two phases has one node more, and stays open."""
    if connection == "delta":
        return [(nodes[at], nodes[(at + 1) % len(nodes)]) for at in range(phases)]
    return [(node, nodes[-1]) for node in nodes[:phases]]


def wirings(legs: Sequence[Leg], bus_nodes: set[int]) -> Iterator[tuple[Row, float]]:
    """As few rows as the legs allow, each with its share of the power. A leg from a node to itself has none."""
    counts = Counter(_from_phase(leg) for leg in legs if leg[0] != leg[1])
    whole = _wiring(list(counts), bus_nodes) if len(set(counts.values())) == 1 else None
    if whole is not None:
        yield whole, counts.total() / len(legs)
    else:
        yield from ((_one_leg(leg, bus_nodes), count / len(legs)) for leg, count in counts.items())


def star_point(node: int, bus_nodes: set[int]) -> Row:
    """Left out where the schema's default can only mean the same."""
    return {} if node == GROUND and NEUTRAL not in bus_nodes else {"star_conductor": node}


def _wiring(legs: list[Leg], bus_nodes: set[int]) -> Row | None:
    if len(legs) == 1:
        return _one_leg(legs[0], bus_nodes)
    nodes = list(dict.fromkeys(node for leg in legs for node in leg))
    if len(legs) == len(nodes) == len(PHASES):
        return {"conductors": nodes, "connection": "delta"}
    for star in set(nodes).intersection(*legs):
        return {"conductors": [node for node in nodes if node != star], **star_point(star, bus_nodes)}
    return None


def _one_leg(leg: Leg, bus_nodes: set[int]) -> Row:
    if set(leg) <= set(PHASES):
        return {"conductors": list(leg), "connection": "delta"}
    return {"conductors": [leg[0]], **star_point(leg[1], bus_nodes)}


def _from_phase(leg: Leg) -> Leg:
    """The direction of a leg means nothing, so each has one: phases first, and ground last."""
    start, end = sorted(leg, key=lambda node: (node == GROUND, node))
    return start, end
