"""Branches of cycles, and curves of their folds."""
