"""The exact likelihood, by the grid filter."""
