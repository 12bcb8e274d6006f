"""Models, their readers, and the checks on what users pass in."""
