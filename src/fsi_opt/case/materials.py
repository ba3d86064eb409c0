"""From the keys that describe a solid's material to the constants of its law."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

from fsi_opt.case.fibres import FibresKey
from fsi_opt.case.text import nearest
from fsi_opt.case.values import (
    Fraction,
    Name,
    NonNegative,
    Number,
    Positive,
    Problem,
    Section,
    choose,
    described,
)


class LawKeys(NamedTuple):
    """What a law needs of a case besides the moduli."""

    #: Its own constants, each with its default or None.
    constants: Mapping[str, float | None] = {}
    fibres: bool = False

    @property
    def numbers(self) -> dict[str, float | None]:
        """The constants, and the fibres' angle if it has fibres."""
        return {**self.constants, **({"fibre_angle": None} if self.fibres else {})}


#: No registered law may take these names. It may replace a later law, which a script may have had first.
RESERVED_LAWS = ("linear", "saint_venant_kirchhoff", "neo_hookean", "mooney_rivlin")
BUILT_IN_LAWS = (*RESERVED_LAWS, "holzapfel")
DEFAULT_LAW = "saint_venant_kirchhoff"
_law_names = list(BUILT_IN_LAWS)
_BUILT_IN_KEYS = {"holzapfel": LawKeys({"k1": None, "k2": None, "dispersion": 0.0}, fibres=True)}
_registered_keys: dict[str, LawKeys] = {}
#: The constants of laws that have keys of their own. Any other is given under `constants`.
_NAMED_CONSTANTS = ("k1", "k2", "fibre_angle", "dispersion")

# A material needs one measure of stiffness and one of compressibility.
_STIFFNESS = ("young_modulus", "shear_modulus", "c1", "c2")
_COMPRESSIBILITY = ("poisson_ratio", "lame_lambda")
_VALID_MODULI = (
    {"young_modulus", "poisson_ratio"},
    {"shear_modulus", "poisson_ratio"},
    {"shear_modulus", "lame_lambda"},
    {"c1", "c2", "poisson_ratio"},
    {"c1", "c2", "lame_lambda"},
)
_MODULI_RULE = (
    "Give young_modulus with poisson_ratio, or shear_modulus (for mooney_rivlin also c1 and c2) "
    "with poisson_ratio or lame_lambda."
)


def register_law_name(name: str, keys: LawKeys | None = None) -> None:
    """Let case files name a law that is plugged in from Python."""
    if name not in _law_names:
        _law_names.append(name)
    _registered_keys[name] = keys or LawKeys()


def is_registered(name: str) -> bool:
    """Whether a law was plugged in from Python."""
    return name in _registered_keys


def law_keys(name: str) -> LawKeys:
    """Those of a built-in or registered law."""
    return (_BUILT_IN_KEYS | _registered_keys).get(name, LawKeys())


Law = Annotated[
    str,
    BeforeValidator(lambda value: value if value in _law_names else choose(value, _law_names, "material")),
    described(
        ", ".join(f"`{law}`" for law in BUILT_IN_LAWS), {"type": "string", "examples": [*BUILT_IN_LAWS]}
    ),
]
PoissonRatio = Annotated[
    Number, Field(gt=-1, le=0.5), described("number in (−1, 0.5]", {"type": ["number", "string"]})
]
Dispersion = Annotated[
    Number, Field(ge=0, le=1 / 3), described("number in [0, 1/3]", {"type": ["number", "string"]})
]


@dataclass(frozen=True)
class Material:
    law: str
    density: float
    shear_modulus: float
    #: 0 if `incompressible`, where a pressure takes its place.
    lame_lambda: float
    mooney_fraction: float = 0.2
    #: Those of `LawKeys.numbers`.
    constants: Mapping[str, float] = field(default_factory=dict)
    incompressible: bool = False

    @property
    def numbers(self) -> dict[str, float]:
        """All of them, by their dotted names below the material's key."""
        common = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        return common | {f"constants.{name}": value for name, value in self.constants.items()}


class MaterialKeys(Section):
    material: Law | None = None
    """The law of elasticity."""
    density: Positive | None = None
    """Mass per undeformed volume."""
    young_modulus: Positive | None = None
    """E; with `poisson_ratio`."""
    shear_modulus: Positive | None = None
    """μ; with `poisson_ratio` or `lame_lambda`."""
    poisson_ratio: PoissonRatio | None = None
    """ν; 0.5 is exactly incompressible."""
    lame_lambda: Number | None = None
    """λ, above −2μ/3."""
    mooney_fraction: Fraction | None = None
    """For `mooney_rivlin`, the share f of μ that the second invariant carries; 0.2 unless given."""
    c1: NonNegative | None = None
    """For `mooney_rivlin`, with `c2` in place of `shear_modulus` and `mooney_fraction`."""
    c2: NonNegative | None = None
    """See `c1`."""
    k1: NonNegative | None = None
    """For `holzapfel`, the fibres' stiffness."""
    k2: Positive | None = None
    """For `holzapfel`, how fast the fibres stiffen."""
    dispersion: Dispersion | None = None
    """For `holzapfel`, κ: from 0 for aligned fibres, the default, to 1/3 for isotropic ones."""
    fibre_angle: Number | None = None
    """The two families of fibres lie at ± so many degrees from the circumference."""
    fibres: FibresKey | None = None
    """The direction along the vessel, for a law with fibres. See [Tissue](tissue.md)."""
    constants: dict[Name, Number] | None = None
    """Those of a law that is registered from Python."""

    def given(self) -> dict[str, Any]:
        """The keys that have values. Each of `constants` is one, named `constants.NAME`."""
        keys = {key: value for key in MaterialKeys.model_fields if (value := getattr(self, key)) is not None}
        own = keys.pop("constants", {})
        return keys | {f"constants.{name}": value for name, value in own.items()}


def inherit(common: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A region's keys over the common ones, less those that they replace."""
    replaced: set[str] = set()
    if own.keys() & {"young_modulus", "shear_modulus"}:
        replaced |= {*_STIFFNESS}
    if own.keys() & {"c1", "c2"}:
        replaced |= {"young_modulus", "shear_modulus", "mooney_fraction"}
    if own.keys() & _COMPRESSIBILITY:
        replaced |= {*_COMPRESSIBILITY}
    replaced |= {f"constants.{name}" for name in own.keys() & _NAMED_CONSTANTS}
    return {key: value for key, value in common.items() if key not in replaced} | own


def is_complete(keys: dict[str, Any]) -> bool:
    """Whether enough is given; whether it is consistent is for `resolve` to say."""
    return "density" in keys and any(moduli <= keys.keys() for moduli in _VALID_MODULI) and not _missing(keys)


def _own_constants(keys: dict[str, Any]) -> dict[str, Any]:
    """The values of the law's `LawKeys.numbers`; None for one that is missing."""
    return {
        name: keys.get(f"constants.{name}", keys.get(name, default) if name in _NAMED_CONSTANTS else default)
        for name, default in law_keys(keys.get("material", DEFAULT_LAW)).numbers.items()
    }


def _missing(keys: dict[str, Any]) -> list[str]:
    """The keys that the law needs besides the moduli, and lacks."""
    names = [name for name, value in _own_constants(keys).items() if value is None]
    missing = [name if name in _NAMED_CONSTANTS else f"constants.{name}" for name in names]
    return missing + ["fibres"] * (
        law_keys(keys.get("material", DEFAULT_LAW)).fibres and "fibres" not in keys
    )


def require_used(keys: dict[str, Any], laws: set[str], place: tuple[str, ...] = ()) -> None:
    """Refuse a constant or fibres that none of the laws reads."""
    known = {name for law in laws for name in law_keys(law).numbers}
    usable = {f"constants.{name}" for law in laws if is_registered(law) for name in law_keys(law).constants}
    usable |= known & {*_NAMED_CONSTANTS} | ({"fibres"} if "fibre_angle" in known else set())
    for key in keys:
        if key not in usable and (key in (*_NAMED_CONSTANTS, "fibres") or key.startswith("constants.")):
            hint = nearest(key, usable) if "." in key else " Set `material: holzapfel`, or remove it."
            raise Problem(
                (*place, *key.split(".", 1)), f"{' or '.join(sorted(laws))} does not use this.{hint}"
            )


def resolve(keys: dict[str, Any], place: tuple[str, ...] = ()) -> Material:
    if "density" not in keys:
        raise Problem((*place, "density"), "this key is required.")
    moduli = [key for key in (*_STIFFNESS, *_COMPRESSIBILITY) if key in keys]
    if set(moduli) not in _VALID_MODULI:
        raise Problem(place, f"the moduli given are: {', '.join(moduli) or 'none'}. {_MODULI_RULE}")

    law = keys.get("material", DEFAULT_LAW)
    if "c1" in keys:
        if law != "mooney_rivlin" or "mooney_fraction" in keys:
            raise Problem((*place, "c1"), "c1 and c2 need material: mooney_rivlin, and no mooney_fraction.")
        if keys["c1"] + keys["c2"] == 0:
            raise Problem((*place, "c1"), "c1 and c2 cannot both be 0.")
    if missing := _missing(keys):
        example = " Give {axis: [inlet, outlet]}, or a vector along the vessel." * (missing[0] == "fibres")
        raise Problem((*place, *missing[0].split(".", 1)), f"{law} requires this key.{example}")
    density, mu, lame_lambda, fraction = _constants(keys)
    if not math.isfinite(mu + lame_lambda):
        raise Problem(place, "the moduli are too large to compute with.")
    if lame_lambda <= -2 * mu / 3:
        raise Problem(
            (*place, "lame_lambda"),
            f"must be above -2/3 of the shear modulus, {-2 * mu / 3:g}, got {lame_lambda:g}.",
        )
    return Material(law, density, mu, lame_lambda, fraction, _own_constants(keys), _is_incompressible(keys))


def _is_incompressible(keys: dict[str, Any]) -> bool:
    return bool(keys.get("poisson_ratio", 0.0).real == 0.5)


def resolve_derivative(keys: dict[str, Any], rates: dict[str, Any]) -> Material:
    """The derivatives of the constants that `resolve` gives, from those of its keys.

    The constants are rational in the keys, so a complex step gives them to rounding error.
    """
    step = 2.0**-200
    stepped = keys | {key: complex(v, step * rates[key]) for key, v in keys.items() if isinstance(v, float)}
    density, mu, lame_lambda, fraction = (constant.imag / step + 0.0 for constant in _constants(stepped))
    own = {name: constant.imag / step + 0.0 for name, constant in _own_constants(stepped).items()}
    numbers = {
        "density": density,
        "shear_modulus": mu,
        "lame_lambda": lame_lambda,
        "mooney_fraction": fraction,
    }
    return replace(resolve(keys), **numbers, constants=own)


def _constants(keys: dict[str, Any]) -> tuple[Any, Any, Any, Any]:
    """The numbers of a Material, in its order, from keys that are real or complex."""
    nu, fraction = keys.get("poisson_ratio", 0.0), keys.get("mooney_fraction", Material.mooney_fraction)
    if "c1" in keys:
        mu = 2 * (keys["c1"] + keys["c2"])
        fraction = 2 * keys["c2"] / mu
    else:
        mu = keys.get("shear_modulus") or keys["young_modulus"] / (2 * (1 + nu))
    lame_lambda = 0.0 if _is_incompressible(keys) else keys.get("lame_lambda", 2 * mu * nu / (1 - 2 * nu))
    return keys["density"], mu, lame_lambda, fraction
