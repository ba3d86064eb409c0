"""The full solver's tuned constants. Only those of the mesh's motion, the enclosed volumes and the adaptive
steps change a converged answer.

`make bench` shows what a change does to the speed.
"""

from typing import NamedTuple

# Where the fluid's mesh slides

#: A boundary counts as a plane if no unit normal is further than this from their mean. For an inlet or
#: outlet that is about 20°, as the caps of imaged vessels tilt by 2° to 8°. For a wall it is about 3°.
CAP_TILT, WALL_TILT = 0.35, 0.05

# Nonlinear mesh motion

#: It takes over once a cell is squeezed to the first fraction of its volume, or to the second if a step has
#: failed with an inverted cell. A run that stores snapshots needs the linear motion, and waits for a failure
#: at the third.
DEGRADED, DEGRADED_IF_FAILING, DEGRADED_WITH_SNAPSHOTS = 0.2, 0.6, 0.02
#: Each time step takes this share of Newton's step for the mesh, but strains no cell by more than the second.
MESH_RELAXATION, MESH_STRAIN = 0.5, 0.1
#: The most steps that bring the mesh to a displacement with which a case starts.
MESH_STEPS = 200

# Enclosed volumes

#: Behind a wall that has a dry side, a volume is held once it has drifted by this share of its largest
#: change, and the solid has moved by the second share of its extent.
VOLUME_DRIFT, LARGE_MOTION = 0.01, 0.1

# Adaptive steps

#: The numbers of substeps that a step may have.
SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
#: A new size aims at this share of the tolerance. A longer one must have looked safe for so many steps.
AIMED_ERROR, CALM_STEPS = 0.5, 3
#: Loads that are still rising from rest are looked at so many of the history's steps ahead.
FORESIGHT = 20
#: The solid's error counts against at least this share of the way that the flow goes in `time.step`.
STILL_SOLID = 0.1

# The convergence test

#: A field is never measured against less than this fraction of what the others, or its past, suggest.
SCALE_FLOOR = 1e-3
#: Round-off in a stress, in units of the machine's precision times the largest terms that it comes from.
ROUND_OFF_UNITS = 200
#: How much a relative error harms the next iterate, and so its weight in the fits of predictor and
#: acceleration. The equations are linear in pressure and control, so an iteration removes theirs. Stiffness
#: magnifies a shift.
HARM = {"velocity": 1.0, "pressure": 0.1, "displacement": 10.0, "control": 0.1}

# Predictor and acceleration

#: Rows of the sketch for each field. A fit of n numbers is then worse by about n / (2 × rows).
SKETCH_ROWS = 128
#: The iterates that Anderson's acceleration combines.
ANDERSON_DEPTH = 10
#: Many differences foresee a smooth motion best, and few recover soonest from a kink in the loads.
PREDICTOR_ORDERS = (0, 1, 2, 4, 7, 12, 20)
#: The weight of an order's earlier misses beside its latest.
PREDICTOR_MEMORY = 0.5
#: A fit to a jump foresees changes far larger than the last ones. It may foresee this many times theirs.
PREDICTOR_GROWTH = 2

# Jacobians and safeguard

#: The iterations that a set of Jacobians gets at first to halve the increments.
PATIENCE = 4
#: A step is followed by new Jacobians at once if it cost this many times as much as they do.
DEAR_STEP = 2
#: A relative increment that no start from rest reaches. Jacobians of so bad a guess serve one step only.
WIDE_MISS = 2
#: Below this relative increment the iterate is near enough for old Jacobians, and needs no line search.
NEAR = 0.05
#: From this relative increment on, an iterate's contact forces are no start for the next one's.
WILD = 0.8
#: In radians. While little resists a body's turn, a steady iteration could skip whole revolutions.
LARGEST_TURN = 0.3
#: Newton's method is given up after so many iterations that do not halve its increment.
STALL_ITERATIONS = 10
#: The line search gives up below this fraction of an increment.
LEAST_DAMPING = 1 / 4
#: It goes back once an increment is this many times the least so far.
SETBACK = 3
#: Above this relative increment, a careful iteration takes Picard's Jacobian for the fluid.
PICARD_ABOVE = 0.2
#: GMRES's tolerance for the shape derivatives. Its error is a fraction of the increment.
SHAPE_TOLERANCE = 1e-4
#: Beyond these many control unknowns, or entries of the sensitivities, they are not formed unless asked for.
DENSE_CONTROLS, DENSE_ENTRIES = 1000, 100_000_000

# Warnings

#: A cell squeezed to this fraction of its volume gets a warning, and again at each halving.
SQUEEZED = 0.2
#: Above this ρ |u| h / μ, unstabilised flow is likely to oscillate from cell to cell.
CELL_REYNOLDS_LIMIT = 650
#: Above this, the same is the likely cause of an iteration that fails.
CELL_REYNOLDS_SUSPECT = 100

# Direct solvers

#: A front is merged into its parent if that stores at most so many more zeros: a fixed number, and so many
#: for each row below it.
FRONT_ZEROS = (70.0, 4.0)
#: A pressure waits until at least this share of its row, in squares, has been eliminated.
LEAST_PIVOT_SHARE = 0.01
#: The pivots that are eliminated together. Wider panels multiply faster, and take longer to invert.
PANEL_WIDTH = 64
#: Those whose updates of a front are made together.
BLOCK_WIDTH = 4 * PANEL_WIDTH
#: Factors are given up for more precise ones if a solve is further off than this. The first limit is for
#: those that only precondition an iteration on exact residuals, and the second for the mesh's motion.
ROUGH_ERROR, MESH_ERROR = 1e-2, 1e-9
#: Factors with more entries than this outgrow the processor's cache, and are first tried in 16 bits.
CACHED_ENTRIES = 3_000_000
#: With more rows than this between the ranks, MUMPS takes over from our own factors.
MOST_SHARED_ROWS = 6000
#: What a set of Jacobians costs, in iterations. With our own factors it is a fixed number, plus so many for
#: each operation of the factorisation per entry of the factors.
FACTORISATION_COST = (8.0, 0.008)
MUMPS_COST, PRECONDITIONER_COST = 15.0, 3.5

# The iterative preset

#: The rows that a patch has, without its overlap.
PATCH_ROWS = 4000
#: With more entries than this in each row of the first stage's factors, the solid gets patches, and a
#: displacement of degree 1 there. That bounds the memory, but takes two or three times the iterations.
MOST_FIRST_STAGE_FILL = 2000
#: The first stage changes slowly. It is renewed after this many uses for each iteration that this costs.
FIRST_STAGE_USES = 8
#: It is also renewed once the rows' scales have changed by this share on average.
FIRST_STAGE_DRIFT = 0.05
#: The preconditioner is strengthened once a solve has taken so many iterations, each of which left more than
#: this share of the residual on average: by a new first stage, by patches of the fluid, by the whole solid.
WITH_OLD_FIRST_STAGE, WITHOUT_FLUID_PATCHES, WITH_LINEAR_SOLID = (10, 0.65), (6, 0.6), (30, 0.9)
#: A sweep of Gauss-Seidel is dropped if it makes the solution this many times larger.
SWEEP_GROWTH = 3
#: By how much GMRES reduces the residual: within an iteration that corrects what it leaves, and on its own.
KRYLOV_TOLERANCE, ACCURATE_KRYLOV_TOLERANCE = 0.03, 1e-8
#: The first then follows the iteration: it is this share of what the last one left, within a range.
FORCING, KRYLOV_TOLERANCE_RANGE = 0.5, (0.003, 0.1)

# The choice of a preset

#: In 3D and in time, `auto` is `iterative` above so many unknowns: on up to FEW_RANKS ranks, and on more,
#: where the direct solver's shared rows grow too many for our own factors.
DIRECT_UNKNOWNS, FEW_RANKS = (300_000, 150_000), 4
#: It is also where the direct solver would take more than this share of the memory.
MEMORY_MARGIN = 0.8


class MemoryFit(NamedTuple):
    """Bytes: `matrices` and `patches` for each unknown, and `fill` times the unknowns to a `power`."""

    matrices: float
    patches: float
    fill: float
    power: float


#: By dimension, fitted to the peaks of FSI3, the tube and the bifurcation; and the libraries' own bytes.
MEMORY = {2: MemoryFit(2.5e3, 1e3, 100, 1.13), 3: MemoryFit(4.8e3, 2.2e3, 20, 1.4)}
MEMORY_PER_RANK = 0.22e9
