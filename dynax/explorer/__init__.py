"""The page on which a click shows the dynamics: served live, or saved as one file."""
