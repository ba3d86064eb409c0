"""What a result was made from, and the one comparison that says whether it is still so."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from fsi_opt.case import Case
from fsi_opt.case.export import Json
from fsi_opt.case.materials import is_registered, law_keys
from fsi_opt.mesh.domain import INTERFACE, Domain
from fsi_opt.mesh.fingerprint import same_mesh

_MONITORS = ("output.probes", "output.forces", "output.flows")
_SETTINGS = (
    "time.end",
    "time.tolerance",
    "time.period",
    "time.until_periodic",
    "coupling",
    "output.fields_every",
    "output.snapshots",
)
#: The settings that only a reduced run heeds.
REDUCED_SETTINGS = ("rom.matching", "rom.lspg_jacobian")
#: The parts that hold dotted keys of the case. The others hold digests.
_CASE_KEYS = ("physics", "monitors", "settings")
#: Stored as they are. The other parts are stored as JSON.
_TEXTS = ("fingerprint", "identity", "start")


@dataclass(frozen=True)
class Provenance:
    """A result's inputs, in parts. A part is None where it is unknown, as in an older file, or of no concern.

    Values are resolved: a parameter appears in the keys that use it, and a table as its digest.
    """

    #: The keys that decide the equations, with the time step.
    physics: Mapping[str, Json] | None = None
    #: The keys that give the history's columns their meaning.
    monitors: Mapping[str, Json] | None = None
    #: The keys that may change within a run: how far it goes, how it solves, what it writes.
    settings: Mapping[str, Json] | None = None
    #: A digest of each material law that was registered from Python.
    laws: Mapping[str, str] | None = None
    #: Identifies the mesh's nodes and cells, up to round-off.
    fingerprint: str | None = None
    #: A digest of the facets or cells of each tag in use.
    tags: Mapping[str, str] | None = None
    #: That of the reduced model; empty at full order.
    identity: str | None = None
    #: A digest of the state that --from gave; empty without one.
    start: str | None = None

    @classmethod
    def of(
        cls, case: Case, domain: Domain | None = None, identity: str | None = None, start: str | None = None
    ) -> Self:
        """The record of a case, and of as much else as is given."""
        step = ["time.steady"] if case.time.steady else ["time.steady", "time.step"]
        if case.fluid and case.fluid.womersley_inlets and not case.time.steady:
            step.append("time.period")  # It says what the flow rate was before t = 0.
        return cls(
            physics=case.physics() | case.resolved(*step),
            monitors=case.resolved(*_MONITORS),
            settings=case.resolved(*_SETTINGS, *REDUCED_SETTINGS),
            laws=dict(_law_digests(case)),
            fingerprint=domain.fingerprint if domain else None,
            tags=dict(_tag_digests(domain)) if domain else None,
            identity=identity,
            start=start,
        )

    @classmethod
    def from_attributes(cls, stored: Mapping[str, str]) -> Self:
        """From an HDF5 group's attributes. Raises ValueError if they are damaged."""
        names = [part.name for part in fields(cls) if part.name in stored]
        parts = {name: stored[name] if name in _TEXTS else json.loads(stored[name]) for name in names}
        return cls(**parts)  # type: ignore[arg-type]

    def attributes(self) -> dict[str, str]:
        """One text for each known part."""
        known = {name: part for name, part in vars(self).items() if part is not None}
        return {name: part if name in _TEXTS else json.dumps(part) for name, part in known.items()}

    @property
    def windkessels(self) -> list[str]:
        """Their dotted keys, in the order in which a state holds their pressures."""
        suffix = ".windkessel.compliance"
        keys = [key.removesuffix(suffix) for key in self.physics or {} if key.endswith(suffix)]
        return sorted(keys, key=lambda key: key != "fluid.default_boundary")

    def reorders_windkessels(self, other: Self) -> bool:
        """Whether both have the same ones, but in another order."""
        return self.windkessels != other.windkessels and set(self.windkessels) == set(other.windkessels)

    def without(self, *parts: str) -> Self:
        return replace(self, **dict.fromkeys(parts))

    @property
    def text(self) -> str:
        """All of it, to hash or to look for a digest in."""
        return " ".join(self.attributes().values())


class Change(NamedTuple):
    """One difference. For a key of the case, `subject` is that key."""

    subject: str
    description: str


def changes(
    stored: Provenance, now: Provenance, case: Case, ignored_keys: Collection[str] = ()
) -> list[Change]:
    """How `now`, the record of `case`, differs from a stored one in the parts that both know.

    A key that the stored record lacks counts as at its default, since it may be newer than the file.
    """
    found: list[Change] = []
    for name in _CASE_KEYS:
        before, after = getattr(stored, name), getattr(now, name)
        if before is not None and after is not None:
            before = case.defaults_missing_from(before) | before
            found += [
                Change(key, f"was {before.get(key, 'not set')}, is now {after.get(key, 'not set')}")
                for key in {**getattr(stored, name), **after}
                if before.get(key) != after.get(key) and key not in ignored_keys
            ]
    if now.reorders_windkessels(stored):
        order = ", ".join(stored.windkessels)
        found.append(Change("fluid.boundaries", f"the Windkessels were listed in the order {order}"))
    found += _other_digests(stored.laws, now.laws, "is registered with another energy")
    if (
        stored.fingerprint is not None
        and now.fingerprint is not None
        and not same_mesh(stored.fingerprint, now.fingerprint)
    ):
        found.append(Change("mesh", "the mesh has changed: it has other nodes or cells"))
    else:
        found += _other_digests(stored.tags, now.tags, "marks another part of the mesh")
    if _differ(stored.identity, now.identity):
        used = "another model file" if now.identity else "a model file"
        found.append(Change("--model", f"it was run with {used if stored.identity else 'the full solver'}"))
    if _differ(stored.start, now.start):
        used = "another state" if now.start else "another run's state"
        found.append(Change("--from", f"it was started {f'from {used}' if stored.start else 'without it'}"))
    return found


def listed(found: list[Change]) -> str:
    """Lines for a message."""
    return "".join(f"  {subject}: {description}\n" for subject, description in found)


def _differ(before: str | None, after: str | None) -> bool:
    return before is not None and after is not None and before != after


def _other_digests(
    before: Mapping[str, str] | None, after: Mapping[str, str] | None, description: str
) -> list[Change]:
    """Only what both name is compared: a tag or a law comes and goes with a key of the case."""
    before, after = before or {}, after or {}
    return [Change(name, description) for name in before if _differ(before[name], after.get(name))]


def _tag_digests(domain: Domain) -> Iterator[tuple[str, str]]:
    for side, region in (("fluid", domain.fluid), ("solid", domain.solid)):
        for kind, tags in (("boundary", region.boundaries), ("region", region.parts)) if region else ():
            for tag, members in tags.items():
                if tag != INTERFACE:
                    digest = hashlib.sha256(np.ascontiguousarray(members, "<i8").tobytes())
                    yield f"the {side}'s {kind} '{tag}'", digest.hexdigest()[:16]


def _law_digests(case: Case) -> Iterator[tuple[str, str]]:
    materials = [case.solid.common, *case.solid.by_region.values()] if case.solid else []
    for name in sorted({material.law for material in materials if material and is_registered(material.law)}):
        yield _law_digest(name)


def _law_digest(name: str) -> tuple[str, str]:
    """UFL's signature of the energy. Another version of UFL may sign differently, so it is in the name."""
    import basix.ufl
    import ufl

    from fsi_opt.forms.materials import LAWS, Moduli

    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    law, keys, (mu, lam, fraction) = LAWS[name], law_keys(name), (ufl.Constant(mesh) for _ in range(3))
    constants = {key: ufl.Constant(mesh) for key in sorted(keys.numbers)}
    fibres = tuple(ufl.VectorConstant(mesh) for _ in range(2 * keys.fibres))
    moduli = Moduli(mu, lam, fraction, constants, fibres)
    strain = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("DG", "tetrahedron", 1, shape=(3, 3))))
    # The signature numbers only the constants in use. With these in front, λ alone differs from μ alone.
    others = (each**power for power, each in enumerate([*constants.values(), *(f[0] for f in fibres)], 3))
    energy = sum(others, mu / lam**2) + law.energy(strain, moduli)
    digest = (energy * ufl.dx(mesh)).signature()[:16]
    return f"the material '{name}' (UFL {ufl.__version__})", digest + " small strain" * law.small_strain
