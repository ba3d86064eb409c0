"""The tuned constants of remeshing. `quality.py` defines a cell's quality and its health."""

#: The mesh is renewed when a cell's health falls below this: when it is squeezed to an eighth, say.
DEGRADED = 0.25
#: The cells below this health are then replaced. Only a mesh that has some is blamed for a failed step.
WORN = 0.6
#: A step that diverges and inverts a cell is the mesh's fault only below this health.
SUSPECT = 0.4
#: While all cells are above this health and the mesh moves linearly, so many steps go unchecked.
SOUND, UNCHECKED_STEPS = 0.75, 10
#: A cell's volume may grow by this factor before its health suffers.
FREE_SWELLING = 2.0
#: A cell that has shrunk to this share of its volume is replaced with the worn ones.
SHRUNK = 0.3
#: By dimension, the quality below which a new cell is poor, and is worth more effort.
POOR = {2: 0.4, 3: 0.2}
#: By dimension, the quality below which a cell of the user's mesh is taken to be thin on purpose.
THIN = {2: 0.6, 3: 0.3}
#: So many layers of the user's cells follow a moving boundary rigidly, and boundary layers besides.
RIGID_LAYERS = 2
#: Sound cells that a cavity encloses are replaced with it, unless they are more than so many.
ISLAND = 30
#: A flat boundary's facet that has not moved is kept if it is within this factor of the wanted size.
FACET_MISFIT = 2.0
#: The bounds on how fast the cells' size grows with the distance from a moving boundary.
GRADING = (0.1, 0.5)
#: By dimension, the size to ask of gmsh for cells with the volume of a regular one of edge 1.
GMSH_SIZE = {2: 1.04, 3: 0.95}
#: gmsh is given up after this CPU time, and the second for each point at which it is given a size.
GMSH_SECONDS, GMSH_SECONDS_A_POINT = 4.0, 2e-3
