"""The kinds of value that keys take, and the base of every section."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from fsi_opt.case import limits
from fsi_opt.case.expression import VARIABLES, Expression
from fsi_opt.case.scope import Scope
from fsi_opt.case.syntax import NAME
from fsi_opt.case.text import fold, locate, nearest, shown


class Problem(ValueError):
    """A fault at `key`, which is relative to the value being checked."""

    def __init__(self, key: tuple[str | int, ...], message: str) -> None:
        super().__init__(message)
        self.key = key


def is_nothing(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.lower() in ("none", "null"))


def choose(value: Any, choices: Collection[str], what: str = "value") -> str:
    """The choice that `value` spells."""
    for choice in choices:
        if isinstance(value, str) and fold(value) == fold(choice):
            return choice
    hint = nearest(value, choices) if isinstance(value, str) else ""
    if isinstance(value, str) and what == "key":
        if ":" in value:
            hint = " Put a space after the colon."
        elif re.match(r"\d", value):
            hint = " Write numbers with a decimal point and no thousands separator."
    raise ValueError(f"unknown {what} {shown(value)}.{hint} Valid here: {', '.join(choices)}.")


def _spell_keyword(value: Any, annotation: Any) -> Any:
    """The keyword that `value` spells, if `annotation` is a Literal or an optional one."""
    literals = [kind for kind in (annotation, *get_args(annotation)) if get_origin(kind) is Literal]
    if not literals or value is None or (literals[0] is not annotation and is_nothing(value)):
        return value
    return choose(value, get_args(literals[0]))


class Section(BaseModel):
    """A frozen group of keys, in any letter case. An empty value stands for the default."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, data: Any) -> Any:
        fields = cls.model_fields
        if not isinstance(data, dict):
            raise ValueError(f"expected keys with values ({', '.join(fields)}), got {shown(data)}.")
        spelled: dict[str, Any] = {}
        seen: dict[str, str] = {}
        for typed, value in data.items():
            try:
                name = choose(typed, fields, "key")
                value = _spell_keyword(value, fields[name].annotation)
            except ValueError as error:
                raise Problem((typed,), str(error)) from None
            if seen.setdefault(name, typed) != typed:
                raise Problem((typed,), f"duplicate key: {shown(seen[name])} is the same one.")
            if type(None) in get_args(fields[name].annotation) and is_nothing(value):
                spelled[name] = None
            elif value is not None:
                spelled[name] = value
        return spelled

    def __eq__(self, other: object) -> bool:
        """Equal values make equal sections, whether they were typed or are defaults."""
        names = type(self).model_fields
        return type(other) is type(self) and all(
            getattr(self, name) == getattr(other, name) for name in names
        )


def _expression(value: Any, info: ValidationInfo) -> Expression:
    if isinstance(value, Expression):
        return value
    if not isinstance(value, str | int | float):
        raise ValueError(f"expected a number or an expression, got {shown(value)}.")
    try:
        return Expression(str(value), info.context)
    except ValueError as error:
        raise ValueError(f"cannot read {shown(value)} as a number: {error}") from None


def _of_time(value: Any, info: ValidationInfo) -> Expression:
    expression = _expression(value, info)
    if expression.depends_on_space:
        raise ValueError(f"{shown(value)} varies in space, but this value may depend on t only.")
    return expression


def _number(value: Any, info: ValidationInfo) -> float:
    constant = _expression(value, info).constant
    if constant is None:
        raise ValueError(f"{shown(value)} depends on position or time, but this value must be constant.")
    return constant


def _integer(value: Any, info: ValidationInfo) -> int:
    number = _number(value, info)
    if abs(number - round(number)) > 1e-9 * abs(number) or abs(number) > 1e15:
        raise ValueError(f"expected a whole number below 1e15, got {shown(value)}.")
    return round(number)


def _flag(value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"expected true or false, got {shown(value)}.")
    return word in ("true", "yes", "on", "1")


def _name(value: Any) -> str:
    if not isinstance(value, str) or not value or "\n" in value:
        raise ValueError(f"expected a name or number on one line, got {shown(value)}.")
    # Names are written into XML, which cannot hold these.
    if unfit := re.search("[\0-\x1f\ud800-\udfff\ufffe\uffff]", value):
        raise ValueError(f"{shown(value)} holds U+{ord(unfit[0]):04X}, which is not text. Remove it.")
    return value


def _one_or_more(value: Any) -> Any:
    if value in ([], None):
        raise ValueError("expected a name or number, or a list of them, got nothing.")
    return value if isinstance(value, list | tuple) else [value]


def _components(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) not in (2, 3):
        hint = ""
        if isinstance(value, list) and len(value) > 3:
            hint = " Write numbers with a decimal point and no thousands separator."
        raise ValueError(f"expected a list of 2 or 3 components such as [1, 0], got {shown(value)}.{hint}")
    return [None if is_nothing(component) else component for component in value]


def _interval(value: Any, info: ValidationInfo) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"expected [lowest, highest], got {shown(value)}.")
    low, high = (_number(bound, info) for bound in value)
    if low >= high:
        raise ValueError(f"the first value must be below the second, got [{low:g}, {high:g}].")
    return low, high


def _parameters(value: Any, info: ValidationInfo) -> dict[str, float]:
    """Define each parameter in the scope, for those after it and for the rest of the case."""
    if not isinstance(value, dict):
        raise ValueError(f"expected names with values, got {shown(value)}.")
    scope: Scope = info.context or Scope()
    for name, text in value.items():
        if name in (*VARIABLES, "pi") or is_nothing(name) or not re.fullmatch(NAME, name):
            raise Problem(
                (name,),
                f"{shown(name)} cannot name a parameter. Use letters, digits and _, "
                "starting with a letter, other than x, y, z, t, pi, none and null.",
            )
        try:
            scope.parameters[name] = _number(text, info)
        except ValueError as error:
            raise Problem((name,), str(error)) from None
    return dict(scope.parameters)


def _is_bundled(info: ValidationInfo) -> bool:
    """Whether the options being read are a builder's. Those of a .geo script keep their letter case."""
    return info.data.get("geometry") is not None


def _option(value: Any, info: ValidationInfo) -> Any:
    """A geometry's option, whose type only its builder knows: a flag, a word, a number or several."""
    if isinstance(value, list):
        return [_option(item, info) for item in value]
    if isinstance(value, dict):
        return {name: _option(item, info) for name, item in value.items()}
    if value is None:
        return None
    if re.fullmatch(r"[^\W\d]\w*", value) and value not in (*(info.context or Scope()).parameters, "pi"):
        return {"true": True, "false": False}.get(
            value.lower(), value.lower() if _is_bundled(info) else value
        )
    number = _number(value, info)
    return int(number) if number.is_integer() and abs(number) < 1e15 and "." not in value else number


def _option_names(value: Any, info: ValidationInfo) -> Any:
    """Builders name their options in lower case. An empty option stands for its default."""
    if not isinstance(value, dict):
        return value
    options: dict[str, Any] = {}
    for typed, setting in value.items():
        name = re.sub("[ -]", "_", typed.lower()) if _is_bundled(info) else typed
        if name in options:
            raise Problem((typed,), f"duplicate key: {name} is set twice.")
        options[name] = setting
    return {name: setting for name, setting in options.items() if setting is not None}


def _path(value: Any, info: ValidationInfo) -> Path:
    return locate(_name(value), (info.context or Scope()).base_dir)


def _petsc_options(value: Any) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ValueError(f"expected PETSc options such as {{ksp_type: gmres}}, got {shown(value)}.")
    options: dict[str, str] = {}
    for typed, setting in value.items():
        name = typed.lstrip("-").lower()
        if not re.fullmatch(r"[a-z]\w*", name, re.ASCII) or isinstance(setting, dict | list):
            raise Problem(
                (typed,), f"expected an option's name with one value, got {shown({typed: setting})}."
            )
        if name in options:
            raise Problem((typed,), f"duplicate key: {name} is set twice.")
        setting = setting or ""
        options[name] = setting.lower() if setting.lower() in ("true", "false") else setting
    return options


def described(kind: str, schema: dict[str, Any]) -> WithJsonSchema:
    """How a kind of value appears in the JSON Schema, and under what name in the reference."""
    return WithJsonSchema({"x-kind": kind, **schema})


_SCALAR = {"type": ["number", "string"]}
_VECTOR = {"type": "array", "minItems": 2, "maxItems": 3, "items": _SCALAR}
_SEVERAL = {"type": ["number", "string", "array"], "items": _SCALAR}

Number = Annotated[float, BeforeValidator(_number), described("number", _SCALAR)]
Positive = Annotated[Number, Field(gt=0), described("number > 0", _SCALAR)]
NonNegative = Annotated[Number, Field(ge=0), described("number ≥ 0", _SCALAR)]
Fraction = Annotated[Number, Field(ge=0, le=1), described("number in [0, 1]", _SCALAR)]
Tolerance = Annotated[Number, Field(gt=0, lt=1), described("number in (0, 1)", _SCALAR)]
Count = Annotated[int, BeforeValidator(_integer), Field(ge=0), described("integer ≥ 0", _SCALAR)]
PositiveCount = Annotated[int, BeforeValidator(_integer), Field(ge=1), described("integer ≥ 1", _SCALAR)]
Halvings = Annotated[Count, Field(le=limits.HALVINGS), described("integer ≥ 0", _SCALAR)]
Samples = Annotated[PositiveCount, Field(le=limits.SAMPLES), described("integer ≥ 1", _SCALAR)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Name = Annotated[str, BeforeValidator(_name), described("name", _SCALAR)]
Tags = Annotated[tuple[Name, ...], BeforeValidator(_one_or_more), described("tag or list of tags", _SEVERAL)]
Paths = Annotated[
    tuple[Annotated[Path, PlainValidator(_path)], ...],
    BeforeValidator(lambda value: value and _one_or_more(value)),
    described("path or list of paths", _SEVERAL),
]
Interval = Annotated[
    tuple[float, float], PlainValidator(_interval), described("[low, high]", _VECTOR | {"maxItems": 2})
]
Point = Annotated[tuple[Number, ...], BeforeValidator(_components), described("point", _VECTOR)]
Scalar = Annotated[Expression, PlainValidator(_expression), described("expression", _SCALAR)]
OfTime = Annotated[Expression, PlainValidator(_of_time), described("expression in t", _SCALAR)]
Vector = Annotated[tuple[Scalar, ...], BeforeValidator(_components), described("vector", _VECTOR)]
PartialVector = Annotated[
    tuple[Scalar | None, ...],
    BeforeValidator(_components),
    described("vector, null where free", _VECTOR | {"items": {"type": ["number", "string", "null"]}}),
]
Parameters = Annotated[
    dict[str, float],
    PlainValidator(_parameters),
    described("name: number", {"type": "object", "additionalProperties": _SCALAR}),
]
Option = Annotated[
    Any,
    PlainValidator(_option),
    described("value", {"type": ["number", "string", "boolean", "array", "object"]}),
]
Options = Annotated[dict[Name, Option], BeforeValidator(_option_names)]
PetscOptions = Annotated[
    dict[str, str], PlainValidator(_petsc_options), described("option: value", {"type": "object"})
]
