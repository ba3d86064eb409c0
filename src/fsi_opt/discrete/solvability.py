"""What can be told of a case's equations before they are solved."""

from fsi_opt.case import Case
from fsi_opt.discrete.part import Part
from fsi_opt.discrete.problem import Problem
from fsi_opt.mesh.shapes import position
from fsi_opt.model.solid import SolidModel


def scheme_warnings(case: Case, problem: Problem) -> list[str]:
    """A constraint is a mode of infinite frequency, which Newmark's scheme must not let grow."""
    solid, model = case.solid, problem.model.solid
    if case.time.steady or not (solid and model and model.pressures and solid.scheme == "newmark"):
        return []
    if solid.newmark.beta > 0.25 and 2 * solid.newmark.beta >= solid.newmark.gamma:
        return []
    return [
        "With these values of solid.newmark, an incompressible solid's pressure swings from step to step, "
        "and that may grow. Use `solid.scheme: bdf2`, or `solid.newmark: {gamma: 0.52, beta: 0.2601}`."
    ]


def require_solvable(case: Case, problem: Problem) -> None:
    """Refuse a case whose equations have no solution, or no unique one."""
    if solid := problem.model.solid:
        _refuse_confinement(case, solid, problem.parts["solid"])
    if case.solid and case.solid.prestress and problem.enclosed:
        raise case.error(
            ("solid", "prestress"),
            "the fluid is enclosed, so nothing sets its pressure at the start. Give one of its boundaries a "
            "`pressure` or a `windkessel`, or remove this key.",
        )
    if problem.interface is None:
        return
    if len(problem.enclosed) > len(problem.rigid_chambers):
        enclosed = "the fluid is enclosed: its velocity is prescribed on every boundary but the interface"
        if case.coupling.method == "dirichlet_neumann":
            raise case.error(
                ("coupling", "method"),
                f"dirichlet_neumann has no solution here, as {enclosed}. Prescribed there too, it would "
                "break the conservation of volume and leave the pressure undetermined. Use `sqp`.",
            )
        if case.time.steady:
            raise case.error(
                ("time", "steady"),
                f"a steady state is not determined, as {enclosed}, so its volume depends on its past. "
                "Run it in time, or give a boundary a `pressure`.",
            )
    if case.coupling.regularization and case.coupling.sensitivities == "implicit":
        raise case.error(
            ("coupling", "sensitivities"), "a regularization needs dense sensitivities. Use `auto`."
        )


def _refuse_confinement(case: Case, solid: SolidModel, part: Part) -> None:
    if len(solid.pressures) < len(solid.pieces):
        return
    for body in solid.region.pieces:
        if not len(part.unheld(body)):
            raise case.error(
                ("solid", "poisson_ratio"),
                f"the body at {position(body.points[0])} is incompressible and held all around, so nothing "
                "sets its pressure. Leave a boundary free, or use a value below 0.5.",
            )
