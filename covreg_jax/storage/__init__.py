"""Saved fits and checkpoints. docs/storage.md has the formats."""
