"""A case's validated mesh as plain arrays, before it is spread over the ranks."""

from dataclasses import dataclass

import numpy as np

from fsi_opt.mesh.source import SourceMesh

#: The key of the fluid-solid interface in `RegionMesh.boundaries`. No tag of a mesh can have this name.
INTERFACE = "\0interface"


@dataclass(frozen=True)
class RegionMesh:
    """The fluid's or the solid's own mesh, always of second order."""

    cell_type: str  #: triangle, quadrilateral, tetrahedron or hexahedron
    points: np.ndarray  #: (nodes, dimension), scaled; the cells' vertices come first
    vertex_count: int
    cells: np.ndarray  #: (cells, 6 | 9 | 10 | 27) int64, in basix's node order, positively oriented
    #: Facets of this region's outline, as (cell, basix's local facet) rows. The keys are the tags
    #: that the case uses on this side, spelt as in the case, and INTERFACE. Sets may overlap.
    boundaries: dict[str, np.ndarray]
    #: Every facet of this region's outline, interface included.
    outline: np.ndarray
    #: Facets that have no condition and are not on the interface: `fluid.default_boundary` holds there.
    unassigned: np.ndarray
    #: The cells of each key of `solid.materials`. They do not overlap.
    parts: dict[str, np.ndarray]
    #: Of a fluid's mesh that was made anew on the way, (nodes, dimension): how far each node of its outline
    #: had moved by then. None for the case's own mesh.
    displaced: np.ndarray | None = None
    #: Of a fluid's mesh that was moved to another shape: the points on which its mesh motion is posed, if not
    #: its own. A reduced model over shapes needs one map from the solid's displacement to the mesh's.
    motion_points: np.ndarray | None = None


@dataclass(frozen=True)
class ProbeSite:
    """Where a probe lies in the undeformed mesh."""

    region: str  #: fluid or solid
    point: np.ndarray
    cell: int
    reference_point: np.ndarray  #: in basix's reference cell


@dataclass(frozen=True)
class Domain:
    """Both regions and how they meet."""

    fluid: RegionMesh | None
    solid: RegionMesh | None
    #: The entries of the matrix that gives a field at the fluid's nodes on the interface from the solid's:
    #: their nodes in the fluid, ascending, and in the solid; and their values, all 1 if the meshes match.
    interface_nodes: np.ndarray
    interface_weights: np.ndarray
    #: How far apart the two sides of the interface are at most.
    interface_gap: float
    probes: dict[str, ProbeSite]
    #: Identifies both regions' nodes and cells. Compare two with `same_mesh`.
    fingerprint: str
    #: For `fsi-opt check`: every group of the mesh as (names and number, dimension, entity count).
    tags: list[tuple[str, int, int]]
    #: The meshes as they were read, keyed as `case.mesh.files` is. Runs and models keep a copy.
    sources: dict[str, SourceMesh]

    @property
    def regions(self) -> dict[str, RegionMesh]:
        """Those that the case has, by their side."""
        return {
            side: mesh for side, mesh in (("fluid", self.fluid), ("solid", self.solid)) if mesh is not None
        }
