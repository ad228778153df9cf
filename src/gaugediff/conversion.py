"""Values in their declared types, by pydantic: the settings of commands, of parts and of a user's classes."""

import builtins
import inspect
import typing
from collections import ChainMap, abc, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, ForwardRef, Literal, Union, get_args, get_origin

from pydantic import BeforeValidator, InstanceOf, Strict, StrictFloat, StrictInt, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from gaugediff.problems import InputError, null_setting, shortened, whole_number
from gaugediff.values import is_array, scalar, spelled_number, spelled_truth

# Quotes change nothing, and 1e2 is a whole number. Without `Strict`, true would count as 1.
Whole = Annotated[int, Strict(), BeforeValidator(whole_number)]
Real = Annotated[float, Strict(), BeforeValidator(spelled_number)]
Truth = Annotated[bool, BeforeValidator(lambda value: spelled_number(spelled_truth(value)))]
Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)]

_Number = Annotated[StrictInt | StrictFloat, BeforeValidator(spelled_number)]
"""A part's 2 does not become 2.0, since its settings name ensembles in the cache."""
_SCALARS = {str: Annotated[str, Strict()], float: _Number, int: Whole, bool: Truth, NoneType: NoneType}
"""In the order in which a union tries them."""
_LISTED = BeforeValidator(lambda value: value.tolist() if is_array(value) else value)
_SEQUENCES = (list, tuple, set, abc.Sequence, abc.Collection, abc.MutableSequence, abc.Iterable)

_COMPLAINTS = {
    "bool_type": "{name} must be true or false, got {value!r}",
    "bool_parsing": "{name} must be true or false, got {value!r}",
    "int_type": "{name}: Value '{value}' is not a whole number",
    "float_type": "{name}: Value '{value}' is not a number",
}
_SHAPES = {"list_type": "a list", "dict_type": "settings", "dataclass_type": "settings"}

adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def misshapen(name: str, wanted: str, value: object) -> InputError:
    hint = {
        "a list": f": write {name}=[...], or in a file begin each entry with a dash",
        "settings": f": write {name}.<name>=..., or in a file indent them without dashes",
    }.get(wanted, "")
    return InputError(f"{name} takes {wanted}, not {shortened(repr(value))}{hint}")


def complaint(name: str, fault: ErrorDetails) -> InputError:
    """One of pydantic's faults, in our words."""
    kind, value = fault["type"], fault["input"]
    if value is None:
        return null_setting(name)
    if kind in _SHAPES or isinstance(value, list | dict):
        return misshapen(name, _SHAPES.get(kind, "one value"), value)
    return InputError(_COMPLAINTS.get(kind, "{name}: {msg}").format(name=name, value=value, msg=fault["msg"]))


def _readable(kind: Any, names: Mapping[str, Any]) -> Any:
    """An annotation, reduced to the numbers, truth values, lists and dicts that a config can spell."""
    if isinstance(kind, str | ForwardRef):
        return _readable(eval(kind if isinstance(kind, str) else kind.__forward_arg__, {}, names), names)
    origin, inner = get_origin(kind) or kind, get_args(kind)
    if origin is Annotated:
        return _readable(inner[0], names)
    if origin in (Union, UnionType):
        return _any_of(inner, names)
    if origin in _SEQUENCES:
        item = _any_of(inner, names)
        listed: Any = Annotated[list[item], Strict(), _LISTED]  # type: ignore[valid-type]
        return listed | None if item is Any else listed
    if origin in (dict, abc.Mapping, abc.MutableMapping):
        key, item = (_readable(part, names) for part in inner or (Any, Any))
        return dict[key, item] | None if item is Any else dict[key, item]  # type: ignore[valid-type]
    return kind if origin is Literal else _SCALARS.get(kind, Any)


def _any_of(kinds: Sequence[Any], names: Mapping[str, Any]) -> Any:
    """An instance of another class stays as it is, such as the tensor for `Tensor | list[float]`."""
    read = [_readable(kind, names) for kind in kinds]
    if set(read) <= {Any, NoneType} or Any in kinds or object in kinds:
        return Any
    classes = [kind for kind, ours in zip(kinds, read, strict=True) if ours is Any and isinstance(kind, type)]
    instances = [InstanceOf[kind] for kind in classes]  # type: ignore[misc,valid-type]
    scalars = [kind for kind in _SCALARS.values() if kind in read]
    return Union[*instances, *scalars, *(kind for kind in read if kind is not Any)]


def _declared(parameter: inspect.Parameter, factory: Callable[..., Any]) -> TypeAdapter[Any]:
    """Without an annotation that can be read, the default tells."""
    default, module = parameter.default, getattr(inspect.getmodule(factory), "__dict__", {})
    absent: dict[str, Any] = defaultdict(lambda: inspect.Parameter.empty)  # imported for type checkers only
    names = ChainMap(module, vars(builtins), vars(typing), absent)
    if parameter.annotation is not parameter.empty:
        with suppress(Exception):  # an annotation may be any text, and may refer to itself
            kind = _readable(parameter.annotation, names)
            return adapter(kind | None if default is None else kind)
    if isinstance(default, list | tuple):
        return adapter(_readable(list[*map(type, default), NoneType], names) | None)  # type: ignore[misc]
    return adapter(_any_of([type(default), NoneType], names))


def _in_python(value: Any) -> Any:
    """With lists for sequences and dicts for mappings. Arrays with axes stay."""
    if isinstance(value, Mapping):
        return {scalar(key): _in_python(item) for key, item in value.items()}
    is_sequence = isinstance(value, Sequence) and not isinstance(value, str)
    return list(map(_in_python, value)) if is_sequence else scalar(value)


def _converted(name: str, value: Any, declared: TypeAdapter[Any]) -> Any:
    """The part judges what does not fit. Only null and a word that is no truth value would pass unnoticed."""
    try:
        return declared.validate_python(value := _in_python(value))
    except ValidationError as error:
        faults = [fault for fault in error.errors() if fault["type"] != "is_instance_of"]
    if any(fault["input"] is None and fault["type"] != "literal_error" for fault in faults):
        raise null_setting(name)
    if all(fault["type"].startswith("bool") for fault in faults) and not isinstance(value, dict):
        raise complaint(name, faults[0])
    return value


def truth(name: str, value: Any) -> bool:
    return _converted(name, value, adapter(Truth))


def as_declared(factory: Callable[..., Any], label: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings in the types that a class or function declares: "no" must not count as true."""
    parameters = inspect.signature(factory).parameters
    return {
        key: _converted(f"{label}.{key}", value, _declared(parameters[key], factory))
        if key in parameters
        else scalar(value)
        for key, value in settings.items()
    }
