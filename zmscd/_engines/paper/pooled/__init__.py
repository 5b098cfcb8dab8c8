"""Series that share their parameters and differ by a random level."""
