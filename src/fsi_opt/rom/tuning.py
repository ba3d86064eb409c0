"""The reduced models' tuned constants. Each model's file records the values that it was built with.

A run uses the present values. `make bench` shows what a change does to errors and speed.
"""

from fsi_opt.rom.projection import tuning as projection_tuning

# Proper orthogonal decomposition (POD)

#: Directions smaller than this share of the data's norm are round-off.
POD_ROUND_OFF = 1e-12
#: A Gram matrix resolves the squares of norms down to this share of the largest.
GRAM_RESOLUTION = 1e-13
#: The share of the tolerance that may be lost to truncation before all the snapshots are in.
POD_EARLY_LOSS = 0.01
#: The snapshots that are added to a decomposition together.
POD_BATCH = 64

# lspg, galerkin and hybrid

#: Shapes of boundary values with less than this share of their energy get no lifting function.
LIFT_TOLERANCE = 1e-8
#: The share of the enrichment's tolerance that the smallest sensitivity may lose with each snapshot.
ENRICHMENT_LOSS = 0.05
#: The test modes for each trial mode, and those that are carried along until all their data are in.
TEST_MODES, TEST_MODES_CARRIED = 2, 2.25
#: How far from the solution, in tolerances, its Jacobians may be taken. The solution then moves by
#: that distance times the least-squares residuals, which in a usable model are about its inverse.
JACOBIAN_REACH = 1000
#: A field this many times as large as any snapshot gets a warning, or has blown up.
GROWTH_WARNING, GROWTH_FAILURE = 3, 100

# Errors

#: A variation counts as at least this share of its level, and a column's as this share of the largest among
#: the columns of its unit.
LEAST_VARIATION, LEAST_SHARE_OF_KIND = 0.01, 0.05

# hyper: bases and loads

#: The most snapshots that are decomposed: of all runs, but at least so many of each.
MOST_SNAPSHOTS, LEAST_SNAPSHOTS = 2400, 150
#: The most snapshots of a run in which the largest speed is looked for.
SPEED_SNAPSHOTS = 32
#: The shares of the target that the modes may miss, tried in turn.
MODE_SHARES = (0.28, 0.14, 0.07)
#: No more modes are tried once the replays' error is below this share of the target.
ENOUGH_MODES = 0.85
#: A basis of up to so many modes costs little, so it may be this many times as accurate as it need be.
CHEAP_MODES, CHEAP_MODES_GAIN = 30, 5
#: The most modes of one field that a target may lead to, and that `rom.pod_tolerance` may ask for.
MOST_MODES, MOST_MODES_ASKED = 160, 400
#: A basis larger than this is split between two halves of the ranges, if each then has this share of it.
LOCAL_MODES, LOCAL_GAIN = 100, 0.8
#: A half also takes the runs within this share of the whole's width. How often ranges may be halved.
LOCAL_OVERLAP, MOST_HALVINGS = 0.1, 2
#: A vector becomes a further mode if more than this share of it lies outside the basis.
NEW_DIRECTION = 1e-4
#: The highest degree in one parameter alone of a fit to the start states or the prestress.
MOST_DEGREE = 4
#: The most points at which a run checks one expression against the model's shapes of it.
LOAD_CHECK_POINTS = 1000
#: The solid's POD tolerance over the fluid's. Its modes are few and cheap, and its stiffness and the added
#: mass magnify what they miss.
SOLID_TOLERANCE_FACTOR = 0.1
#: The relative error of a load's empirical interpolation, and the most shapes that it may take.
LOAD_TOLERANCE, MOST_LOAD_SHAPES = 1e-7, 100
#: Shapes of the prestress below this share of the largest are left out.
PRESTRESS_TOLERANCE = 1e-5
#: The most times in a run's window at which a load is sampled.
LOAD_TIMES = 150

# hyper: shapes

#: The nodes' displacement is fitted to this share of the largest, by a polynomial of at most this degree and
#: so many monomials.
SHAPE_TOLERANCE, SHAPE_DEGREE, SHAPE_MONOMIALS = 2e-4, 6, 100
#: The linear parts are polynomials in the shape's parameters: of at most this degree, and of a lower one if
#: they would have to be assembled more often than this.
ANCHOR_DEGREE, MOST_ANCHORS = 3, 64
#: A training state's shape is moved up to this share of the way to another's.
SHAPE_PERTURBATION = 0.3
#: The shapes at which the cells that pass a probe are looked for.
PROBE_SHAPES = 100
#: The most that a normal of a sliding boundary may turn with the shape, in radians.
SLIDING_TURN = 2e-3

# hyper: empirical quadrature

#: The share of a field's variation that is not leading, and the most coordinates that are.
TRAILING_SHARE, MOST_LEADING = 0.06, {"velocity": 32, "displacement": 5}
#: The least products of two coordinates are left out, up to this share of what the points miss.
PRODUCT_LOSS = 0.3
#: The states that the quadrature is fitted on.
TRAINING_STATES = 400
#: These snapshots of each run are among them, besides.
EARLY_SNAPSHOTS = (0, 1, 2, 3, 5, 8)
#: In those, a coordinate is perturbed by this share of its own size, and by this share of its field's.
OWN_PERTURBATION, FIELD_PERTURBATION = 0.02, 0.01
#: The weight of the pressure's errors. They do not add up from step to step, as the others do.
PRESSURE_WEIGHT = 0.1
#: The most that the displacement's errors are weighted up, for those of the velocity that they cause.
MOST_SOLID_WEIGHT = 10
#: How much a monitored integral counts beside the equations.
MONITOR_WEIGHT = 0.3
#: The share of its variation to which a boundary's pressure is fitted, for the sake of the drops.
PRESSURE_DROP_SHARE = 0.1
#: An error that lasts is judged by what it causes in one step as long as this many ordinary ones.
LONG_STEP = 16
#: The points of one integral that the quadrature may choose from.
CANDIDATE_POINTS = 2500
#: Those are found from so many of the states, and so many random mixes of the equations.
SKETCH_STATES, SKETCH_ROWS = 12, 4
#: The most points of a model.
MOST_POINTS = 4000
#: Points are added until the replays' error is below this share of the target.
POINTS_GOAL = 0.25
#: A model is first tried when its points miss the equations by this many times that error.
TRIAL_MISS = 3
#: A step's iteration ends at this share of the error that the modes leave.
ITERATION_SHARE = 0.08
#: Added to the unit diagonal of the points' Gram matrix, whose entries come from single precision.
GRAM_RIDGE = 1e-9
#: The kernel's rounding, with a wide margin. Counting it keeps huge weights off nearly linear points.
KERNEL_ROUNDING = 1e-5
#: The same for the quadratic part, if its table is in half precision.
PRODUCT_ROUNDING = 5e-4
#: Each round adds this share of new points, picked from a pool this many times as large.
POINT_GROWTH, POOL_FACTOR = 0.12, 4
#: The model is tried on its training runs each time that its points have grown by this factor.
TRIAL_GROWTH = 1.45
#: More points must divide the error by this factor. The search ends after so many trials that do not.
TRIAL_GAIN, TRIAL_PATIENCE = 1.2, 2
#: With fewer points than this, a trial that gains nothing may just be unlucky.
FEW_POINTS = 150
#: In choosing among trials, no run's error counts as more than this many times the median.
OUTLIER = 3
#: A restrained mode is free within the first of these shares of its range that lets no run fail.
RESTRAINT_SHARES = (1.0, 0.7)
#: A restrained model is not taken if any run is this wrong.
RESTRAINED_ERROR = 1.0
#: A model may fail on this share of its runs. It is then not trusted near those.
FAILED_SHARE = 0.2
#: The tables' single precision limits the errors to about this.
LEAST_ERROR = 3e-6
#: To bound memory: the points that are tabulated at a time, and the rows of one block of a Gram matrix.
POINTS_AT_ONCE, GRAM_ROWS = 256, 1024
#: An integrand is evaluated on arrays of about this many numbers, which stay in the cache.
CACHED_NUMBERS = 12_000
#: The forecast's bytes: fixed, for a mode, for an unknown, and for an unknown of a mode.
BUILD_MEMORY = (5e8, 4e6, 1.5e4, 60)
#: Its seconds on one core: fixed, for the square of the modes, and for an unknown of a mode.
BUILD_SECONDS = (10, 4e-3, 1e-5)

# hyper: time stepping

#: The solid's stress gets an inner iteration if it takes at most this share of a residual's cost.
CHEAP_SHARE = 0.1
#: It is kept if the steps would otherwise take this many times the iterations.
INNER_GAIN = 1.2
#: With an iteration this loose, the costly tables need only half precision.
HALF_PRECISION_TOLERANCE = 2e-5
#: Steps are taken this many at a time and handed out one by one, since Python costs as much as a step.
STEP_BATCH = 128
#: Differences of this relative size stand well clear of the tables' single precision.
FINITE_DIFFERENCE = 3e-3
#: A hard step gets at most so many of Newton's iterations, until their correction is so many tolerances.
NEWTON_ITERATIONS, NEWTON_REACH = 8, 50
#: A precise run's iteration ends at this share of the states' largest size.
PRECISE_TOLERANCE = 3e-7
#: The iterations for a step's derivative, and how often they start again with a looser tolerance.
TANGENT_ITERATIONS, TANGENT_ATTEMPTS = 60, 5
#: The derivatives of constants and loads are differences over this share of a parameter's range.
TANGENT_DISTANCE = 1e-5
#: A start is too violent while the flow's Jacobian has an eigenvalue below this share of the mean state's.
LEAST_EIGENVALUE = 0.1
#: A state this many times the snapshots' variation has blown up. An unstable model can go on converging.
HYPER_GROWTH_FAILURE = 10_000

# The error indicator

#: A run whose estimated error is above this is not trusted.
TRUST_LIMIT = 0.045
#: An estimate is this many times the error of the calibration runs nearby.
TRUST_MARGIN = 1.4
#: Runs within this share of the ranges are about equally near.
NEARNESS = 0.2
#: A smaller defect than a calibration run's lowers the estimate no further than to this share.
LEAST_DEFECT_RATIO = 0.7
#: A column's estimate rises once its variation is below this share of the least in any calibration run.
VARIATION_SLACK = 0.8
#: The error that is added for leaving the trained states or loads by their own variation.
EXCURSION_ERROR = 0.15
#: The times of a calibration run up to which its columns' errors are recorded.
CALIBRATION_TIMES = 8
#: Error over defect, for a model on which it has not been measured; and the bounds on a measured one.
INDICATOR_FACTOR, INDICATOR_FACTOR_BOUNDS = 5.0, (1.0, 50.0)
#: The most states of a run that are put into the full equations.
INDICATOR_STATES = 16
#: The random functionals that estimate the norm of each side's correction. Stored models have these counts.
RANDOM_TESTS = {"fluid": 16, "solid": 8}
#: The degree of the Chebyshev polynomial that stands for the inner product's square root in those.
SQUARE_ROOT_DEGREE = 80

# Training

#: About this many snapshots are kept of each run, unless the case says how many.
SNAPSHOTS = 200
#: The further training runs that each shape parameter begins with.
RUNS_FOR_A_SHAPE = 4
#: The quasi-random points in the parameter ranges that the full runs are chosen from.
DESIGN_CANDIDATES = 512
#: The points at which the indicator is read, to choose the next to train on.
GREEDY_CANDIDATES = 8
#: The share of `rom.target_error` that the indicator, and the error on a training run, must come below.
TARGET_MARGIN = 0.5
#: `rom.target_error` lowers the POD tolerance no further than this.
LEAST_POD_TOLERANCE = 1e-11
#: Runs are added while an estimate in a gap is above this many times the target.
GAP_MARGIN = 1.5
#: Training ends after so many rounds of added runs that do not divide the error by this factor, or after one
#: if the error is within that factor of the target.
TRAINING_PATIENCE, TRAINING_GAIN = 2, 1.2

# Flows that oscillate by themselves

#: An oscillation counts if it shows in so many steps, its amplitude is this share of its column's range,
#: and it keeps this share of it.
LEAST_CYCLE_STEPS, LEAST_CYCLE_SHARE, CYCLE_DECAY = 16, 0.1, 0.7
#: A run is extended by so many periods at a time, at most so often, until its amplitude changes this little.
SETTLING_PERIODS, MOST_SETTLINGS, SETTLED = 4, 6, 0.01
#: The periods that are then recorded.
RECORDED_PERIODS = 2.2


def recorded() -> dict[str, object]:
    """All of the above, and those of `projection.tuning`, by name."""
    return {
        prefix + name.lower(): value
        for prefix, constants in (("", globals()), ("projection_", vars(projection_tuning)))
        for name, value in constants.items()
        if name.isupper()
    }
