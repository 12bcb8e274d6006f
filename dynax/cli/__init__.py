"""The `dynax` command."""
