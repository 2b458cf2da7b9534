"""What the option classes share: checks of their fields, and their description as text."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

from .._storage.codec import is_record
from .arguments import Numbers, as_ladder, real_number, whole_number

check_fraction = partial(real_number, low=0, high=1)
check_count = partial(whole_number, low=0)


def check_ladder(name: str, values: Numbers) -> tuple[float, ...]:
    return as_ladder(values)


def check_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def one_of(*choices: str) -> Callable[[str, Any], str]:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} must be one of {choices}, got {value!r}")
        return value

    return check


def check_fields(options: Any, **checks: Callable[[str, Any], object]) -> None:
    """Replace each field by its checked form. `None` passes only where it is the default."""
    for name, check in checks.items():
        value = getattr(options, name)
        if value is not None or getattr(type(options), name) is not None:
            object.__setattr__(options, name, check(name, value))


def described(arguments: Mapping[str, object]) -> dict[str, str]:
    """Each argument and option as text. An option at its default is left out."""
    found: dict[str, object] = {}
    for name, value in arguments.items():
        if is_dataclass(value) and not isinstance(value, type):
            for option in (each.name for each in fields(value)):
                if (given := getattr(value, option)) != getattr(type(value), option):
                    plain = isinstance(given, numbers.Number | str | tuple) or is_record(given)
                    found[f"{name}.{option}"] = given if plain else "custom"
        else:
            found[name] = value
    return {name: repr(value) for name, value in found.items() if value is not None}
