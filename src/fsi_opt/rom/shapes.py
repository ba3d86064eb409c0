"""A case's shapes over the ranges of its parameters, as deformations of one mesh. Serial."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fsi_opt import interrupts
from fsi_opt.case import Case
from fsi_opt.mesh.domain import Domain, RegionMesh
from fsi_opt.mesh.morph import Morph, mesh_parameters
from fsi_opt.mesh.surface import Surface, outline_of
from fsi_opt.model.sliding import sliding_turns
from fsi_opt.rom import tuning
from fsi_opt.rom.model_file import ModelFile, at_middle
from fsi_opt.rom.polynomial import Polynomial, fitted_modes
from fsi_opt.rom.regression import Ranges


class ShapeModes(NamedTuple):
    """How the nodes and the probes move with the shape: each by its modes, times the `amplitudes`."""

    amplitudes: Polynomial
    nodes: dict[str, np.ndarray]  #: by side, (canonical nodes, dimension, modes)
    probes: dict[str, np.ndarray]  #: by name, (dimension, modes)


class _OneMotion(Morph):
    """Every shape has the nominal one's mesh motion.

    A model's velocities belong to the nodes, so those must move in all its runs as they do in the model.
    """

    def domain(self, case: Case) -> Domain:
        domain = super().domain(case)
        if domain.fluid is None or self.nominal.fluid is None:
            return domain
        return replace(domain, fluid=replace(domain.fluid, motion_points=self.nominal.fluid.points))


class Shapes:
    """The mesh is made once, in the middle of the ranges. Every other shape has its cells."""

    def __init__(self, case: Case, ranges: Ranges) -> None:
        """`ranges` are those of the parameters that enter the mesh."""
        self.ranges, self.case = ranges, at_middle(case, ranges)
        self.morph = _OneMotion(self.case, drift=False)
        self.reference = self.morph.nominal
        self.meshes = _meshes(self.reference)

    def domain(self, case: Case) -> Domain:
        """That of the case at other parameters."""
        return self.morph.domain(case)

    def require_trainable(self) -> None:
        """Refuse ranges that one mesh, or a model on it, cannot cover."""
        if self.case.solid and self.case.solid.fibre_keys:
            raise self.case.error(
                next(iter(self.case.solid.fibre_keys)),
                f"a reduced model cannot turn fibres with the shape. Take {', '.join(self.ranges)} out of "
                "rom.ranges, or use `fsi-opt sweep` without --model.",
            )
        self.morph.require_range({name: (low, high) for name, (low, high) in self.ranges.items()})
        _ = self.modes

    @cached_property
    def modes(self) -> ShapeModes:
        """Finding them refuses a range that a model cannot follow."""
        reference = _positions(self.reference)
        amplitudes, modes = fitted_modes(
            lambda at: np.vstack(_positions(self._checked(at))).ravel() - np.vstack(reference).ravel(),
            self.ranges,
        )
        if not modes.size:
            raise self.case.error(
                ("rom", "ranges", next(iter(self.ranges))),
                "this moves no node of the mesh. Take it out of rom.ranges.",
            )
        pieces = np.split(
            modes.reshape(-1, reference[0].shape[1], modes.shape[1]),
            np.cumsum([len(each) for each in reference]),
        )
        probes = {
            name: piece[0]
            for name, piece in zip(self.reference.probes, pieces[len(self.meshes) :], strict=False)
        }
        return ShapeModes(amplitudes, dict(zip(self.meshes, pieces, strict=False)), probes)

    def outline(self, side: str, parameters: Mapping[str, float]) -> Surface:
        """A side's, as the modes give it."""
        mesh, modes = self.meshes[side], self.modes
        return outline_of(
            replace(mesh, points=mesh.points + modes.nodes[side] @ modes.amplitudes(parameters))
        )

    def _checked(self, parameters: Mapping[str, float]) -> Domain:
        interrupts.check(MPI.COMM_SELF)
        domain = self.domain(self.case.with_overrides({f"parameters.{n}": v for n, v in parameters.items()}))
        where = ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items())
        for name, site in domain.probes.items():
            if site.region != (usual := self.reference.probes[name].region):
                raise self.case.error(
                    ("output", "probes", name),
                    f"this lies in the {site.region} at {where}, but in the {usual} in the middle of "
                    "rom.ranges. Write its position in the parameters, so that it follows the shape.",
                )
        for key, kind, turn in sliding_turns(self.case, self.meshes, _meshes(domain)):
            if turn > tuning.SLIDING_TURN:
                raise self.case.error(
                    tuple(key.split(".", 2)),
                    f"a reduced model cannot follow a `{kind}` boundary that turns with the shape, as this "
                    f"does at {where}. Take the parameter that turns it out of rom.ranges.",
                )
        return domain


def trained_shapes(case: Case) -> Shapes | None:
    """Those that `rom.ranges` ask for, if any."""
    names = [name for name in mesh_parameters(case) if name in case.rom.ranges]
    return Shapes(case, {name: case.rom.ranges[name] for name in names}) if names else None


def model_shapes(model: ModelFile, case: Case) -> Shapes:
    """Those of a model over shapes, from a case's own geometry. Refuses another than the model's."""
    model.require_fit(case)
    shapes = Shapes(case, model.shape_ranges)
    model.require_fit(shapes.case, shapes.reference)
    return shapes


def _meshes(domain: Domain) -> dict[str, RegionMesh]:
    return {side: mesh for side in ("fluid", "solid") if (mesh := getattr(domain, side))}


def _positions(domain: Domain) -> list[np.ndarray]:
    return [
        *(mesh.points for mesh in _meshes(domain).values()),
        *(site.point[None] for site in domain.probes.values()),
    ]
