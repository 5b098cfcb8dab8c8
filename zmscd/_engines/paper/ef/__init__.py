"""The fit by estimating functions."""
