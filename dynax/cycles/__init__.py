"""Limit cycles by orthogonal collocation."""
