"""Rigid bodies: M q̈ + C q̇ + K q = the given forces and the fluid's.

q lists each body's displacement and then its angle, one body after the other.
"""

from dataclasses import dataclass

import numpy as np

from fsi_opt.case import Case, Expression
from fsi_opt.case.keys.bodies import COORDINATES, Body

#: The names in `Step.rates` of q̇ and q̈.
BODY_VELOCITY, BODY_ACCELERATION = "body_velocity", "body_acceleration"

type Values = float | np.ndarray


def coordinates(dimension: int) -> tuple[str, ...]:
    """The names of a body's."""
    return (*COORDINATES[:dimension], "angle")


def by_coordinate(case: Case, key: str, dimension: int) -> list:
    """The values under a key of every body, in the order of q."""
    return [
        getattr(getattr(body, key), name) for body in case.bodies.values() for name in coordinates(dimension)
    ]


@dataclass(frozen=True)
class Mechanics:
    """The numbers and expressions of all bodies, in the order of q. Each is linear in the case's keys."""

    mass: np.ndarray
    damping: np.ndarray
    stiffness: np.ndarray
    force: list[Expression | None]
    motion: list[Expression | None]

    @classmethod
    def of(cls, case: Case, dimension: int) -> "Mechanics":
        masses = [[body.mass] * dimension + [body.inertia] for body in case.bodies.values()]
        damping, stiffness, force, motion = (
            by_coordinate(case, key, dimension) for key in ("damping", "stiffness", "force", "motion")
        )
        return cls(np.ravel(masses), np.array(damping), np.array(stiffness), force, motion)

    def resistance(self, position: Values, velocity: Values, acceleration: Values) -> np.ndarray:
        """M q̈ + C q̇ + K q."""
        return np.asarray(self.mass * acceleration + self.damping * velocity + self.stiffness * position)


def spin(body: Body, dimension: int) -> np.ndarray:
    """The matrix K for which K r is the axis's cross product with r."""
    axis = np.array(body.axis or (0, 0, 1), dtype=float)
    return np.asarray(np.cross(np.eye(3), axis / np.linalg.norm(axis))[:dimension, :dimension])


def rotation(cross: np.ndarray, angle: float) -> np.ndarray:
    """Rodrigues's matrix, less the identity, for a `spin`."""
    return np.asarray(np.sin(angle) * cross + 2 * np.sin(angle / 2) ** 2 * cross @ cross)
