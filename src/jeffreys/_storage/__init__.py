"""Files: the container, the one codec, checkpoints and migrations. See docs/file-format.md."""
