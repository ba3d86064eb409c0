"""The modes of one steady state, for each kind of case."""

from collections.abc import Sequence
from dataclasses import dataclass

from fsi_opt.analysis.modes.estimates import Eigenmode, distinct
from fsi_opt.analysis.modes.flow_modes import flow_rates, least_stable
from fsi_opt.analysis.modes.krylov import norm
from fsi_opt.analysis.modes.pencil import Pencil
from fsi_opt.analysis.modes.shapes import Shape, dry_shapes, wet_shapes
from fsi_opt.analysis.modes.solid_modes import chosen, solid_modes, with_share

#: How many modes are reported unless a count is given. Rigid bodies get no more than they have.
_USUAL_COUNT = 6


@dataclass(frozen=True)
class Spectrum:
    #: Those asked for, in the order in which they are reported.
    modes: list[Eigenmode]
    #: Of a solid in a fluid: its modes without the fluid and without damping.
    dry: list[Eigenmode] | None
    #: All that were seen to grow, whether or not they are among `modes`; the fastest first.
    growing: list[Eigenmode]


def spectrum(pencil: Pencil, count: int | None, critical: Sequence[Eigenmode] = ()) -> Spectrum:
    """The `count` modes that move the solid most, or the least stable of a fluid alone. Collective.

    `critical` are modes of a fluid that are known already, and that are to be among them.
    """
    parts, wanted = pencil.problem.parts, count or _USUAL_COUNT
    if not pencil.has_structure:
        return _of_flow(pencil, wanted, critical)
    if "fluid" in parts:
        return _of_both(pencil, count, critical)
    shapes = dry_shapes(pencil, wanted)
    modes = [_undamped(pencil, shape) for shape in shapes]
    resisted = [shape for shape in shapes if shape.eigenvalue]
    if _is_damped(pencil, resisted[0]):
        rigid = [mode for mode in modes if not mode.eigenvalue]
        own, others = solid_modes(pencil, resisted, wanted - len(rigid))
        modes = rigid + chosen(own + others, len(own + others))
    return Spectrum(_by_frequency(modes[:wanted]), None, _growing(modes))


def _of_both(pencil: Pencil, count: int | None, critical: Sequence[Eigenmode]) -> Spectrum:
    wanted = count or (_USUAL_COUNT if "solid" in pencil.problem.parts else len(pencil.coordinates))
    dry, (shear, viscous) = dry_shapes(pencil, wanted), flow_rates(pencil)
    guess = next((abs(shape.eigenvalue) / 2 for shape in dry if shape.eigenvalue), shear + viscous)
    shapes = [shape for shape in wet_shapes(pencil, wanted, guess) if shape.eigenvalue]
    if not shapes:  # Bodies without springs only ride on the flow.
        return _of_flow(pencil, count or _USUAL_COUNT, critical)
    own, others = solid_modes(pencil, shapes, wanted)
    seen, further = own + others, list(critical)
    if shear > viscous:  # A creeping flow has no instability of its own.
        further += least_stable(pencil, 0, distinct(pencil, seen + further))
    further, neutral = distinct(pencil, seen + further)[len(seen) :], 1e-6 * abs(shapes[0].eigenvalue)
    seen += [with_share(pencil, shapes, mode) for mode in further if abs(mode.eigenvalue) > neutral]
    first = [min(seen, key=lambda mode: abs(mode.eigenvalue - each.eigenvalue)) for each in critical]
    modes = distinct(pencil, first + (chosen(seen, count) if count else own + _growing(seen)))[:count]
    dry_modes = [_undamped(pencil, shape) for shape in dry[:wanted]]
    return Spectrum(_by_frequency(modes), _by_frequency(dry_modes), _growing(seen))


def _growing(modes: list[Eigenmode]) -> list[Eigenmode]:
    return sorted((mode for mode in modes if mode.grows), key=lambda mode: -mode.eigenvalue.real)


def _of_flow(pencil: Pencil, count: int, known: Sequence[Eigenmode]) -> Spectrum:
    modes = least_stable(pencil, count, known)
    return Spectrum(modes, None, _growing(modes))


def _undamped(pencil: Pencil, shape: Shape) -> Eigenmode:
    """Of λ, −λ and their conjugates, one stands for all; two shapes that flutter give one of each growth."""
    eigenvalue = shape.eigenvalue if shape.eigenvalue.imag >= 0 else -shape.eigenvalue
    return Eigenmode(eigenvalue, pencil.iterate("solid", shape.shape), share=1.0)


def _is_damped(pencil: Pencil, shape: Shape) -> bool:
    iterate = pencil.iterate("solid", shape.shape)
    damping, mass = (norm(pencil.comm, force(iterate)) for force in (pencil.damping, pencil.mass))
    return damping > 1e-14 * abs(shape.eigenvalue) * mass


def _by_frequency(modes: list[Eigenmode]) -> list[Eigenmode]:
    return sorted(modes, key=lambda mode: (mode.eigenvalue.imag, -mode.eigenvalue.real))
