"""Saved generators. docs/file-format.md describes the format."""

from .layout import read, write

__all__ = ["read", "write"]
