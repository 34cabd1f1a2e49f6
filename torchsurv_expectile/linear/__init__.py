"""Rows, the standardised design, penalties, and the exact solvers."""
