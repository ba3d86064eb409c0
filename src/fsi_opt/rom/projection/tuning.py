"""The tuned constants of `hybrid`, and of `lspg` on sampled cells."""

#: With up to so many solid modes, the mesh's motion is a sum of theirs. With more, its own solve is quicker.
MOST_MESH_MODES = 40

#: An iteration may stop at so many times coupling.tolerance, as long as that is at most this share of the
#: error that the modes leave.
SLACK, SLACK_SHARE = 100.0, 0.1

# Choosing the cells

#: The states that the weights are fitted on, and the share of its own size by which each coordinate is
#: perturbed in them, so that the Jacobian is right too.
CELL_TRAINING_STATES, CELL_PERTURBATION = 240, 0.02
#: The random combinations of all rows at all those states that are fitted.
CELL_FIT_ROWS = 6000
#: The cells and facets that the fit may choose from, and the most that it takes.
CANDIDATE_CELLS, MOST_CELLS = 8000, 2000
#: To bound memory: the cells that are tabulated at a time.
CELLS_AT_ONCE = 4000
#: A model that needs more than this share of the cells and facets takes all, which is exact.
WHOLE_SHARE = 0.5
#: The model is first tried on its training runs once the fit misses this many times the modes' accuracy.
#: After that it is tried each time that its cells have grown by a factor.
FIRST_TRIAL_MISS, CELL_TRIAL_GROWTH = 0.5, 1.4
#: The cells suffice once the errors of three such trials in a row are within this factor.
CELL_TRIAL_GAIN = 1.3
#: The most training runs that are tried.
TRIAL_RUNS = 3
#: The error of the sampled energies, over the modes' accuracy.
ENERGY_MISS = 0.03
#: So few cells are all taken, since a sample would save next to nothing.
FEW_CELLS = 150

# Loads

#: A load is within the span of its shapes if they miss less than this share of it.
SHAPE_TOLERANCE = 1e-9
#: Shapes are sought at so many of the next steps, and at as many times spread over the rest of the run.
LOOK_AHEAD = 100
#: The times over which the reference state's loads are averaged.
MEAN_LOAD_TIMES = 16

# A step

#: The relative size of the differences that give the tangents.
FINITE_DIFFERENCE = 1e-6
#: The weights of the last one to four solutions in a step's first guess.
EXTRAPOLATION = ((1,), (2, -1), (3, -3, 1), (4, -6, 4, -1))
#: Jacobians are kept until the solution has moved by so many tolerances, or by at most this share of the
#: snapshots' size. The least-squares solution depends on them, but only by about that share of its error.
JACOBIAN_DRIFT, MOST_JACOBIAN_DRIFT = 1e5, 0.1
#: They are kept over a longer distance while their relative change is below this share of that one.
JACOBIAN_CHANGE = 0.1
#: The iterations in which Jacobians must halve the increments, on average.
PATIENCE = 5
#: Relative increments: above the first, Newton's method is not accelerated; one that stalls below the
#: second is round-off; and the third has diverged.
NEAR, ROUND_OFF, DIVERGED = 1e-2, 1e-9, 1e6
#: The cells within so many of their sizes of a probe in the fluid are watched.
PROBE_REACH = 3.0
