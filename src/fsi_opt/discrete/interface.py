"""The interface: the control's space, and its nodes among each side's unknowns.

Interface vectors are small and equal on all ranks. They list the components at each of the fluid's nodes.
"""

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI

from fsi_opt.algebra.frontal import Factors, Storage
from fsi_opt.algebra.ordering import Graph
from fsi_opt.algebra.sparse import Csr, compact, mirrors_of
from fsi_opt.discrete.compiler import compile_form
from fsi_opt.discrete.constraints import free_directions
from fsi_opt.discrete.spaces import Numbering
from fsi_opt.forms import QUADRATURE_DEGREE
from fsi_opt.forms import interface as forms
from fsi_opt.mesh.surface import FLAT, Surface
from fsi_opt.parallel import total


def surface_matrices(surface: Surface) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """The scalar mass and stiffness matrices of a surface, over `surface.nodes`."""
    nodes, facets = np.unique(surface.facets, return_inverse=True)
    points = surface.points
    coordinates = basix.ufl.element("Lagrange", surface.facet_type, 2, shape=(points.shape[1],))
    # Bodies that touch in a point or along an edge make the surface branch.
    mesh = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, facets.reshape(surface.facets.shape), coordinates, points, max_facet_to_cell_links=None
    )
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    dof_of_node = np.empty(len(nodes), dtype=np.int64)
    dof_of_node[mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]] = space.dofmap.list
    g, h = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx = ufl.dx(domain=mesh, degree=QUADRATURE_DEGREE)

    def assemble(form: ufl.Form) -> scipy.sparse.csr_array:
        matrix = scipy.sparse.csr_array(dolfinx.fem.assemble_matrix(compile_form(form)).to_scipy())
        return matrix[dof_of_node][:, dof_of_node]

    return assemble(forms.work(g, h, dx)), assemble(forms.roughness(g, h, dx))


class Transfer:
    """How the fluid's nodes on the interface follow the solid's: each one node, if the meshes match."""

    def __init__(self, nodes: np.ndarray, weights: np.ndarray) -> None:
        """From a Domain's `interface_nodes` and `interface_weights`."""
        self.fluid_nodes, rows = np.unique(nodes[:, 0], return_inverse=True)
        self.solid_nodes, columns = np.unique(nodes[:, 1], return_inverse=True)
        shape = len(self.fluid_nodes), len(self.solid_nodes)
        self.weights = scipy.sparse.csr_array((weights, (rows, columns)), shape=shape)

    def moved_by(self, solid_moves: np.ndarray) -> np.ndarray:
        """The fluid's nodes that follow any of those that a mask of `solid_nodes` picks."""
        return np.asarray(self.fluid_nodes[self.weights**2 @ solid_moves > FLAT**2])

    def held(self, solid_held: np.ndarray) -> np.ndarray:
        """For each of the fluid's nodes, the projector onto what is held at all the nodes that it follows."""
        weights, dimension = self.weights, solid_held.shape[1]
        freedom = weights**2 @ (np.eye(dimension) - solid_held).reshape(len(solid_held), -1)
        eigenvalues, directions = np.linalg.eigh(freedom.reshape(-1, dimension, dimension))
        held = (directions * (eigenvalues < FLAT**2)[:, None] @ directions.mT).round(15)
        single = np.diff(weights.indptr) == 1
        held[single] = solid_held[weights.indices[weights.indptr[:-1][single]]]
        return np.asarray(held)


class Interface:
    """The control g and its terms.

    Where the solid's conditions hold a direction of an interface node, the fluid simply follows,
    and the control has no component there.
    """

    def __init__(self, surface: Surface, held: np.ndarray) -> None:
        """`held`: the projectors onto those directions, for each of `surface.nodes`."""
        self.held = held
        identity = scipy.sparse.eye_array(held.shape[1])
        mass, stiffness = surface_matrices(surface)
        #: ∫ g·v and ∫ ∇g : ∇v.
        self.mass = scipy.sparse.kron(mass, identity, format="csr")
        self.stiffness = scipy.sparse.kron(stiffness, identity, format="csr")
        self.size: int = self.mass.shape[0]

        directions = free_directions(held)
        node, which = np.nonzero(directions.any(axis=1))
        rows = node[:, None] * held.shape[1] + np.arange(held.shape[1])
        columns = np.repeat(np.arange(len(node)), held.shape[1])
        #: Orthonormal columns that span the controls.
        self.basis = scipy.sparse.csr_array(
            (directions[node, :, which].ravel(), (rows.ravel(), columns)), shape=(self.size, len(node))
        )
        self.basis.eliminate_zeros()
        self._transposed_basis = self.basis.T.tocsr()
        mass = self.basis.T @ self.mass @ self.basis
        mass = compact((mass + mass.T) / 2)  # Round-off may leave even its pattern unsymmetric.
        tree = Graph(mass, np.zeros(len(node), dtype=bool)).tree()
        self._mass_factors = Factors(tree, Storage.SYMMETRIC)
        self._mass_factors.factorise(mass, mirrors_of(mass))
        self._ordered_basis = self.basis[:, tree.rows]

    def traction(self, forces: np.ndarray) -> np.ndarray:
        """The control that exerts these nodal forces."""
        self._mass_factors.eliminate(self._transposed_basis @ forces)
        return np.asarray(self._ordered_basis @ self._mass_factors.substitute())


class Trace:
    """The sparse matrix P that gives an interface vector from one side's unknowns."""

    def __init__(
        self, unknowns: Numbering, vector: str, nodes: np.ndarray, weights: Csr | None = None
    ) -> None:
        """`nodes`: those of the interface, by this region's numbers. `vector` names the field.

        Where the meshes do not match, `weights` gives the interface's nodes, the fluid's, from `nodes`.
        """
        self._comm, dimension = unknowns.region.comm, unknowns.region.dimension
        self.nodes = nodes

        def picking(owned: bool) -> scipy.sparse.csr_array:
            which, local = unknowns.region.find_nodes(nodes, owned)
            places = (
                (which[:, None] * dimension + np.arange(dimension)).ravel(),
                unknowns.dofs(vector, local, owned).ravel(),
            )
            shape = len(nodes) * dimension, unknowns.field_size if owned else unknowns.local_size
            picks = scipy.sparse.csr_array((np.ones(len(places[0])), places), shape=shape)
            if weights is None:
                return picks
            return scipy.sparse.kron(weights, scipy.sparse.eye_array(dimension), format="csr") @ picks

        #: P's columns of the owned unknowns, and of the local ones.
        self.matrix, self.local_matrix = picking(owned=True), picking(owned=False)
        self.size: int = self.matrix.shape[0]
        #: The owned unknowns that P reads.
        self.dofs = np.unique(self.matrix.indices)
        self._transposed = self.matrix.T.tocsr()[self.dofs]

    def __call__(self, unknowns: np.ndarray) -> np.ndarray:
        """P times a vector or columns. Collective."""
        return total(self._comm, self.matrix @ unknowns)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The rows `dofs` of Pᵀ times an interface vector or columns. Its other rows are zero."""
        return np.asarray(self._transposed @ values)
