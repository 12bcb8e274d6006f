"""The self-check by simulation: whatever an orbit settles on must be in the diagram."""
