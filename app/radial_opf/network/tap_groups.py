"""Controllable taps, gathered into the groups that must move together."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from radial_opf.network.findings import Finding, finding, name_some
from radial_opf.network.schema import Network, Tap, unchecked_copy
from radial_opf.network.topology import Topology
from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.dispatch.taps.changers import Taps


@dataclass(frozen=True)
class Member:
    """`sense` is +1 where a higher position raises the voltage downstream, and -1 where it lowers it."""

    transformer: int
    tap: Tap
    sense: int

    @property
    def ratio_step(self) -> float:
        step = self.tap.step_percent / 100
        return self.sense * step / (1 + (self.tap.position - self.tap.neutral) * step)


@dataclass(frozen=True)
class TapGroups:
    members: list[list[Member]]
    taps: Taps
    warnings: list[Finding]

    def moved(self, topology: Topology, offsets: Indices | Floats) -> Topology:
        if not offsets.any():
            return topology
        units = list(topology.network.transformers)
        for group, offset in zip(self.members, offsets.tolist(), strict=True):
            for member in group:
                # Unchecked, since a slope is measured by part of a step, which may pass the end of the range.
                tap = unchecked_copy(member.tap, position=member.tap.position + member.sense * offset)
                units[member.transformer] = unchecked_copy(units[member.transformer], tap=tap)
        return dataclasses.replace(topology, network=unchecked_copy(topology.network, transformers=units))


def tap_groups(topology: Topology) -> TapGroups:
    network, first = topology.network, len(topology.network.lines)
    members: dict[int, list[Member]] = defaultdict(list)
    held: list[int] = []
    ends = topology.conductor_nodes
    lines = np.where(topology.conductor_live & (ends[:, 0] != ends[:, 1]), ends.max(axis=1), -1)
    for i, unit in enumerate(network.transformers):
        if (tap := unit.tap) is not None and tap.controllable and tap.step_percent and lines[first + i] >= 0:
            downstream = "lv" if ends[first + i, 0] < ends[first + i, 1] else "hv"
            sense = 1 if (tap.side == downstream) == (tap.step_percent > 0) else -1
            members[int(lines[first + i])].append(Member(i, tap, sense))
    for line in list(members):
        if len(members[line]) < np.count_nonzero(lines == line):
            held += [member.transformer for member in members.pop(line)]
    return grouped(network, members, held)


def grouped(network: Network, members: dict[int, list[Member]], held: list[int]) -> TapGroups:
    """`members` has each group under its place in the model, and `held` the transformers that cannot move."""
    groups = list(members.values())
    most_moves = np.array([min(np.inf if m.tap.max_moves is None else m.tap.max_moves for m in g) for g in groups])
    ranges = [
        np.sort([[m.sense * (end - m.tap.position) for end in (m.tap.min, m.tap.max)] for m in g]) for g in groups
    ]
    taps = Taps(
        place=np.array(list(members), dtype=np.intp),
        low=np.maximum([ends[:, 0].max() for ends in ranges], -most_moves).astype(np.intp),
        high=np.minimum([ends[:, 1].min() for ends in ranges], most_moves).astype(np.intp),
        most_moves=most_moves.astype(float),
        ratio_step=np.array([group[0].ratio_step for group in groups]),
    )
    names = [network.transformers[i].id for i in held]
    detail = (
        f"The taps of {name_some(names)} were left alone, since a branch in parallel or in their gang "
        "cannot move with them. Make every such transformer's tap controllable."
    )
    return TapGroups(
        groups, taps, [finding("tap_held", detail, f"/network/transformers/{i}", names[0]) for i in held[:1]]
    )
