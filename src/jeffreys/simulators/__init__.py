"""Inverse problems: data that a slow simulator predicts, up to normal noise."""
