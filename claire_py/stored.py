"""Dataclasses from the JSON objects that files hold."""

from collections.abc import Callable, Mapping
from typing import TypeVar

T = TypeVar("T")
Json = Mapping[str, object]


def rebuilt(kind: Callable[..., T], fields: Json, **others: object) -> T:
    """others: the fields that JSON holds in another form. We wrote the rest, and trust it."""
    return kind(**{**fields, **others})
