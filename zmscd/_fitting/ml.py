"""Exact maximum likelihood by the grid filter."""
