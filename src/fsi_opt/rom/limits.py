"""What no reduced model can hold, whatever its method."""

from fsi_opt.case import Case


def require_reducible(case: Case) -> None:
    """Refuse, by its key, a feature that reduced models lack."""
    instead = "Use the full solver, as `fsi-opt sweep` without --model does."
    for key, used, problem in (
        (("bodies",), case.bodies, f"a reduced model cannot hold rigid bodies. {instead}"),
        (("contact",), case.contact, f"a reduced model cannot hold contact. {instead}"),
        (
            ("time", "tolerance"),
            case.time.tolerance,
            "a reduced model takes equal steps, and is built from runs that do. Remove this key, and set "
            "time.step.",
        ),
    ):
        if used:
            raise case.error(key, problem)
