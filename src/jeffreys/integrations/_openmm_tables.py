"""Plain numbers from OpenMM's objects."""

from typing import Any

from openmm import unit


def plain(value: Any) -> Any:
    """In nm, kJ/mol, radians and elementary charges."""
    return value.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(value) else value


def table(force: Any, kind: str) -> list[list[Any]]:
    count, row = getattr(force, f"getNum{kind}s")(), getattr(force, f"get{kind}Parameters")
    return [[plain(value) for value in row(index)] for index in range(count)]
