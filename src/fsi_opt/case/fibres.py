"""The `fibres` key: which way a vessel's wall runs."""

from typing import Annotated, Any

from pydantic import PlainValidator, TypeAdapter, ValidationError, ValidationInfo

from fsi_opt.case.expression import Expression
from fsi_opt.case.text import shown
from fsi_opt.case.values import Section, Tags, Vector, described


def _direction(value: Any, info: ValidationInfo) -> tuple[Expression, ...]:
    vector: tuple[Expression, ...] = TypeAdapter(Vector).validate_python(value, context=info.context)
    if any(part.depends_on_time for part in vector):
        raise ValueError("fibres are fixed in the tissue, so their direction cannot depend on t.")
    return vector


def _tags_or_direction(value: Any, info: ValidationInfo) -> tuple[str, ...] | tuple[Expression, ...]:
    """Tags can be numbers too, so a list of different whole numbers above 0 is one of tags."""
    if isinstance(value, tuple):  # A vector that was given in place of the section, and is read already.
        return value
    tags: tuple[str, ...] = TypeAdapter(Tags).validate_python(value)
    distinct = len(set(tags)) == len(tags)
    if not (distinct and all(tag.isdecimal() and tag.strip("0") for tag in tags)):
        try:
            return _direction(value, info)
        except ValidationError:
            if not distinct:
                raise ValueError(
                    f"this names '{max(tags, key=tags.count)}' twice, and is no vector."
                ) from None
    if len(tags) < 2:
        raise ValueError(
            f"expected two or more tags, as in [inlet, outlet], or a vector, got {shown(value)}."
        )
    return tags


class Fibres(Section):
    axis: Annotated[tuple[str, ...] | tuple[Expression, ...], PlainValidator(_tags_or_direction)]
    """From the first tag to the others, or a vector."""
    normal: Annotated[tuple[Expression, ...], PlainValidator(_direction)] | None = None
    """Across the wall; found from its faces unless given."""

    @property
    def tags(self) -> tuple[str, ...]:
        """Those of `axis`; none if it is a vector."""
        return tuple(part for part in self.axis if isinstance(part, str))

    @property
    def vector(self) -> tuple[Expression, ...]:
        """The components of `axis`; none if it is tags."""
        return tuple(part for part in self.axis if isinstance(part, Expression))


def _fibres(value: Any, info: ValidationInfo) -> Fibres:
    keys = {"axis": _direction(value, info)} if isinstance(value, list) else value
    return Fibres.model_validate(keys, context=info.context)


FibresKey = Annotated[
    Fibres,
    PlainValidator(_fibres),
    described("vector, or `{axis: tags or vector, normal: vector}`", {"type": ["array", "object"]}),
]
