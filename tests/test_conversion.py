"""The settings of a user's class or function arrive in the types that it declares."""

from collections.abc import Mapping, Sequence  # noqa: F401
from pathlib import Path  # noqa: F401
from typing import Annotated, Any, Literal  # noqa: F401

import numpy as np
import pytest
import torch

from gaugediff.conversion import as_declared
from gaugediff.problems import InputError

Tree = list["Tree"]


def converted(value, annotation=None, **default):
    def part(*, x): ...

    part.__annotations__, part.__kwdefaults__ = {"x": annotation} if annotation else {}, default
    return as_declared(part, "part", {"x": value})["x"]


@pytest.mark.parametrize("quoted", [False, True])
@pytest.mark.parametrize(
    ("annotation", "value", "expected"),
    [
        ("int", "1e2", 100),
        ("int", np.float32(2), 2),
        ("int", 2.5, 2.5),
        ("int", True, True),
        ("float", "0.5", 0.5),
        ("float", 2, 2),
        ("bool", "No", False),
        ("bool | None", None, None),
        ("bool | int", 1, 1),
        ("int | float", 1.0, 1.0),
        ("int | str", "5", "5"),
        ("bool | Literal['warn']", "off", False),
        ("Annotated[int, 'sites']", "4", 4),
        ("Sequence[int]", np.array([1, 2]), [1, 2]),
        ("tuple[float, float]", ("0.5", 1), [0.5, 1]),
        ("int | list[list[int]]", [["1"]], [[1]]),
        ("Mapping[int, bool]", {"1": "yes"}, {1: True}),
        ("dict[str, Any]", None, None),
        ("torch.Tensor | float", "0.5", 0.5),
        ("torch.Tensor | list[float]", torch.ones(2), torch.ones(2)),
        ("Path", "5", "5"),
    ],
)
def test_an_annotation_tells(annotation, quoted, value, expected):
    assert repr(converted(value, annotation if quoted else eval(annotation))) == repr(expected)


def test_a_default_tells_where_no_annotation_does():
    assert converted("0.5", "OnlyForTypeCheckers | float") == 0.5
    assert converted("no", "absent.Flag", x=True) is False
    assert converted("2", "Tree", x=1) == 2
    assert converted(["1", "2"], x=(3,)) == [1, 2]
    assert converted("1", x=None) == converted("1") == "1"
    assert converted(None, x=1) is converted(None, int, x=None) is None


@pytest.mark.parametrize(
    ("annotation", "value", "message"),
    [
        (bool, "maybe", "part.x must be true or false, got 'maybe'"),
        (bool, 2, "true or false"),
        (float, None, "part.x cannot be null"),
        (list[int], [1, None], "cannot be null"),
    ],
)
def test_what_would_pass_unnoticed_is_refused(annotation, value, message):
    with pytest.raises(InputError, match=message):
        converted(value, annotation)
