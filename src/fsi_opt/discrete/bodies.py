"""Rigid bodies on the fluid's mesh: where their surfaces are, and what the fluid does to them."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fsi_opt.case import Case, Expression
from fsi_opt.discrete.interface import Trace
from fsi_opt.discrete.loads import amount
from fsi_opt.discrete.part import Part
from fsi_opt.mesh.shapes import position
from fsi_opt.model.bodies import coordinates, rotation, spin
from fsi_opt.model.fluid import FluidModel
from fsi_opt.model.schemes import Instant

#: A given motion is differentiated over this share of a step.
_BRIEFLY = 1e-3


class Bodies:
    """All of a case's. Coordinates q, and vectors on the bodies' nodes, are equal on all ranks."""

    def __init__(self, case: Case, fluid: Part, model: FluidModel) -> None:
        region = fluid.region
        self.dimension = dimension = region.dimension
        _require_fitting(case, model)
        surfaces = list(model.bodies.values())
        #: The fluid's nodes on them, body by body.
        self.nodes = np.concatenate([surface.nodes for surface in surfaces])
        self.trace = Trace(fluid.rows, fluid.vector.name, self.nodes)
        self._spins = [spin(body, dimension) for body in case.bodies.values()]
        #: By name, the points that they turn about, at rest.
        self.centres: dict[str, np.ndarray] = {}
        self._arms = []
        for (name, body), surface in zip(case.bodies.items(), surfaces, strict=True):
            points = surface.points - region.displaced(surface.nodes)
            middle = (points.min(axis=0) + points.max(axis=0)) / 2
            self.centres[name] = np.array(body.centre[:dimension]) if body.centre else middle
            self._arms.append(points - self.centres[name])
        names = coordinates(dimension)
        #: A mask of the coordinates that have an equation. The others are given.
        self.free = np.array([name in body.free for body in case.bodies.values() for name in names])
        #: The history's names for the coordinates.
        self.columns = [f"{body}_{'d' * (name != 'angle')}{name}" for body in case.bodies for name in names]
        self.size, self.is_angle = len(self.free), np.tile(np.equal(names, "angle"), len(surfaces))

    def _turned(self, q: np.ndarray) -> list[np.ndarray]:
        """For each body, the displacement of its nodes by the rotation alone."""
        angles = q[self.dimension :: self.dimension + 1]
        return [
            arm @ rotation(cross, angle).T
            for arm, cross, angle in zip(self._arms, self._spins, angles, strict=True)
        ]

    def displacement(self, q: np.ndarray) -> np.ndarray:
        """That of their nodes."""
        shifts = q.reshape(len(self._arms), -1)[:, :-1]
        return np.concatenate(
            [(each + shift).ravel() for each, shift in zip(self._turned(q), shifts, strict=True)]
        )

    def modes(self, q: np.ndarray) -> np.ndarray:
        """G, the derivative of `displacement`. The nodes' velocity is G q̇, and nodal forces f exert Gᵀ f."""
        blocks = [
            np.column_stack(
                [np.tile(np.eye(self.dimension), (len(arm), 1)), ((arm + turned) @ cross.T).ravel()]
            )
            for arm, turned, cross in zip(self._arms, self._turned(q), self._spins, strict=True)
        ]
        return np.asarray(scipy.linalg.block_diag(*blocks))

    def turning(self, q: np.ndarray) -> np.ndarray:
        """The derivative of each column of G by its own coordinate. It has none by the others."""
        blocks = [
            np.column_stack([np.zeros((arm.size, self.dimension)), ((arm + turned) @ cross @ cross).ravel()])
            for arm, turned, cross in zip(self._arms, self._turned(q), self._spins, strict=True)
        ]
        return np.asarray(scipy.linalg.block_diag(*blocks))


def values_at(expressions: Sequence[Expression | None], instant: Instant) -> np.ndarray:
    """Of expressions in time; 0 where there is none."""
    return np.array([amount((each,), instant) if each else 0.0 for each in expressions])


def rates_at(expressions: Sequence[Expression | None], instant: Instant, step: float) -> np.ndarray:
    """Their derivatives from the left, all but exactly. So a change of the step leaves forces smooth."""
    shares = (weight * values_at(expressions, Instant(time)) for time, weight in rate_stencil(instant, step))
    return sum(shares, np.zeros(len(expressions)))


def rate_stencil(instant: Instant, step: float) -> list[tuple[float, float]]:
    """The times and the weights of the difference that `rates_at` takes."""
    if np.isinf(instant.time) or instant.time < 2 * (brief := _BRIEFLY * step):
        return []
    return [(instant.time - back * brief, weight / brief) for back, weight in enumerate((1.5, -2, 0.5))]


def _require_fitting(case: Case, model: FluidModel) -> None:
    region, taken = model.region, {"the solid": model.region.interface}
    for name, surface in model.bodies.items():
        body = case.bodies[name]
        for other, its in taken.items():
            if (shared := np.isin(surface.nodes, its.nodes)).any():
                raise case.error(
                    ("bodies", name, "boundary"),
                    f"the body meets {other} at {position(surface.points[shared.argmax()])}, and "
                    "they cannot be joined. Leave fluid between them, or make it a stiff part of the solid.",
                )
        taken[f"the body '{name}'"] = surface
        if body.centre and (len(body.centre) < region.dimension or any(body.centre[region.dimension :])):
            raise case.error(
                ("bodies", name, "centre"),
                f"the mesh is {region.dimension}D. Give {region.dimension} components.",
            )
        if region.dimension == 2 and (body.moves("z") or any((body.axis or ())[:2])):
            raise case.error(
                ("bodies", name), "the mesh is 2D, so a body moves in x and y, and turns about z."
            )
