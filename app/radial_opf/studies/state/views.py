"""Choose the network model for a job."""

from collections.abc import Sequence

from radial_opf.network.dispatchable import ObjectiveName
from radial_opf.network.topology import Topology
from radial_opf.studies.state.nodal_view import NodalView
from radial_opf.studies.state.tree_view import TreeView
from radial_opf.studies.state.view import Attached, View


def view_of(topology: Topology, objective: ObjectiveName = "cost", newcomers: Sequence[Attached] = ()) -> View:
    """`newcomers` are not in the network, and need ports too. A tree has one at every node anyway."""
    if topology.network.model == "unbalanced":
        return NodalView(topology, objective, newcomers)
    return TreeView(topology, objective)
