"""The solid's unknowns, terms and conditions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, assert_never

import numpy as np
import ufl
from ufl.core.expr import Expr

from fsi_opt.case import Displacement, Fixed, Free, Pressure, Robin, Slip, SolidCondition, Traction
from fsi_opt.case.materials import law_keys
from fsi_opt.forms import solid as forms
from fsi_opt.forms.materials import LAWS, Law, Moduli
from fsi_opt.mesh.region import Region
from fsi_opt.mesh.surface import Surface
from fsi_opt.model.coefficients import Coefficients, materials
from fsi_opt.model.fibres import FibreFrame
from fsi_opt.model.terms import (
    EARLIER,
    LINEAR,
    PRESENT,
    VECTOR,
    Conditions,
    Element,
    Prescribed,
    Symbols,
    Term,
    Unknown,
)

DISPLACEMENT = Unknown("displacement", "solid", VECTOR, rates=("solid_velocity", "solid_acceleration"))
#: The field that holds the displacement from the stress-free shape to the mesh.
PRESTRESS = "prestress"


class Piece(NamedTuple):
    """The cells of one material."""

    key: str  #: its constants are named KEY.density and so on
    law: Law
    cells: np.ndarray  #: this rank's
    #: The names of its law's own constants.
    constants: tuple[str, ...]
    incompressible: bool
    fibres: FibreFrame | None


class SolidModel:
    """Elastodynamics, in one material or several."""

    def __init__(self, coefficients: Coefficients, region: Region) -> None:
        case = coefficients.case
        assert case.solid is not None
        self.region, self._settings = region, case.solid
        self._forced = coefficients.acts("solid.body_force")
        self._acts, self.prestressed = coefficients.acts, case.solid.prestress
        self._plane_stress = case.solid.plane == "stress"
        if self._plane_stress and region.dimension == 3:
            raise case.error(
                ("solid", "plane"), "plane stress is for 2D, and the mesh is 3D. Remove this key."
            )

        cells = {f"solid.materials.{name}": these for name, these in region.parts.items()}
        rest = np.setdiff1d(np.arange(len(region.cells)), np.concatenate([[], *cells.values()]))
        if region.comm.allreduce(len(rest)):
            cells["solid"] = rest
        frames = {
            ".".join(key[:-1]): FibreFrame.of(case, key, region.dimension) for key in case.solid.fibre_keys
        }
        self.pieces = [
            Piece(
                key,
                LAWS[material.law],
                cells[key],
                tuple(material.constants),
                material.incompressible,
                frames.get(key, frames.get("solid")) if law_keys(material.law).fibres else None,
            )
            for key, material in materials(case).items()
            if key in cells
        ]
        #: By the key of its material. Each has its own, since the pressure jumps where two materials meet.
        self.pressures = {
            piece.key: Unknown(
                f"{piece.key}.pressure", "solid", LINEAR, is_multiplier=True, cells=piece.cells
            )
            for piece in self.pieces
            if piece.incompressible and not self._plane_stress
        }
        self.unknowns = [DISPLACEMENT, *self.pressures.values()]
        #: The fields that the terms read, but that are neither unknowns nor loads: fibres and prestress.
        self.fields: dict[str, Element] = {
            name: VECTOR for piece in self.pieces if piece.fibres for name in piece.fibres.fields
        }
        self.fields |= {PRESTRESS: VECTOR} if self.prestressed else {}
        self._boundaries = {
            f"solid.boundaries.{tag}": (region.surface([tag]), condition)
            for tag, condition in case.solid.boundaries.items()
        }
        self.terms = [term for piece in self.pieces for term in self._volume_terms(piece)]
        for key, (surface, condition) in self._boundaries.items():
            self.terms += self._terms_of(key, surface, condition)
        #: Terms that enter only the Jacobian, and only far from the solution.
        self.corrections = [
            self._correction(piece)
            for piece in self.pieces
            if not (piece.law.small_strain or piece.incompressible or self._plane_stress)
        ]

    @property
    def stiffens(self) -> bool:
        """Whether a law may grow steeply stiffer with strain, as those with their own constants tend to."""
        return any(piece.constants for piece in self.pieces)

    @property
    def surfaces(self) -> Mapping[str, Surface]:
        """Where each condition holds, by its dotted key."""
        return {key: surface for key, (surface, _) in self._boundaries.items()}

    def body(self, s: Symbols, piece: Piece) -> forms.Body:
        """The symbols that the solid's forms are written in."""
        mu, lam, fraction = (
            s[f"{piece.key}.{n}"] for n in ("shear_modulus", "lame_lambda", "mooney_fraction")
        )
        force = s["solid.body_force"] if self._forced else ufl.zero(s.dimension)
        constants = {name: s[f"{piece.key}.constants.{name}"] for name in piece.constants}
        body = forms.Body(
            d=s["displacement"],
            velocity=s["solid_velocity"],
            acceleration=s["solid_acceleration"] - force,
            rho=s[f"{piece.key}.density"],
            law=piece.law,
            moduli=Moduli(mu, lam, fraction, constants),
            prestress=s[PRESTRESS] if self.prestressed else None,
            incompressible=piece.incompressible,
            plane_stress=self._plane_stress,
            pressure=s[self.pressures[piece.key].name] if piece.key in self.pressures else None,
        )
        if piece.fibres is None:
            return body
        families = forms.fibre_families(body, *piece.fibres.directions(s), constants["fibre_angle"])
        return replace(body, moduli=replace(body.moduli, fibres=families))

    def _volume_terms(self, piece: Piece) -> Iterator[Term]:
        def elastodynamics(s: Symbols) -> ufl.Form:
            body = self.body(s, piece)
            form = forms.elastodynamics(body, s.test("displacement"), s.measure)
            if pressure := self.pressures.get(piece.key):
                form += forms.incompressibility(body, s.test(pressure.name), s.measure)
            return form

        def damping(key: str, form: Callable[[forms.Body, Expr, Expr, ufl.Measure], ufl.Form]) -> Term:
            return Term(
                f"{key} of {piece.key}",
                "solid",
                lambda s: form(self.body(s, piece), s[key], s.test("displacement"), s.measure),
                piece.cells,
            )

        yield Term(f"elastodynamics of {piece.key}", "solid", elastodynamics, piece.cells)
        kinds = {"solid.damping.mass": forms.mass_damping, "solid.damping.stiffness": forms.stiffness_damping}
        yield from (damping(key, form) for key, form in kinds.items() if self._acts(key))

    def _correction(self, piece: Piece) -> Term:
        def form(s: Symbols) -> ufl.Form:
            return forms.pressure_correction(
                self.body(s, piece), s[PRESENT], s[EARLIER], s.test("displacement"), s.measure
            )

        return Term("pressure correction", "solid", form, piece.cells, {PRESENT: VECTOR, EARLIER: VECTOR})

    def _terms_of(self, key: str, surface: Surface, condition: SolidCondition) -> Iterator[Term]:
        match condition:
            case Traction():
                yield Term(
                    key,
                    "solid",
                    lambda s: forms.traction_load(s[key], s.test("displacement"), s.measure),
                    surface,
                )
            case Pressure():
                yield Term(
                    key,
                    "solid",
                    lambda s: forms.pressure_load(
                        s["displacement"], s[key], s.test("displacement"), s.measure
                    ),
                    surface,
                )
            case Robin():

                def support(s: Symbols) -> ufl.Form:
                    body, w = self.body(s, self.pieces[0]), s.test("displacement")
                    return forms.robin_support(body, s[f"{key}.stiffness"], s[f"{key}.damping"], w, s.measure)

                yield Term(key, "solid", support, surface)
            case Free() | Fixed() | Slip() | Displacement():
                pass  # These add nothing, or are constraints: see `conditions`.
            case _:
                assert_never(condition)

    @cached_property
    def conditions(self) -> Conditions:
        """The constraints on the displacement."""
        every_axis, tagged = tuple(range(self.region.dimension)), self._settings.boundaries.items()
        prescribed = [
            Prescribed(surface, tuple(a for a in every_axis if condition.displacement[a] is not None), key)
            for key, (surface, condition) in self._boundaries.items()
            if isinstance(condition, Displacement)
        ]
        still = self.region.surface(tag for tag, each in tagged if isinstance(each, Fixed))
        sliding = self.region.surface(tag for tag, each in tagged if isinstance(each, Slip))
        sprung = self.region.surface(
            tag for tag, each in tagged if isinstance(each, Robin) and each.stiffness
        )
        return Conditions((*prescribed, Prescribed(still, every_axis)), sliding, sprung, still)
