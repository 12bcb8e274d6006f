"""Diagrams as users meet them: computed, printed, drawn, saved and loaded."""
