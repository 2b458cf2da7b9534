"""Readers of the samples that users bring: arrays, data frames and text files."""
