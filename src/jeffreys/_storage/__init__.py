"""Saved generators. docs/file-format.md describes the format."""

from .layout import Saved, restore_report, write

__all__ = ["Saved", "restore_report", "write"]
