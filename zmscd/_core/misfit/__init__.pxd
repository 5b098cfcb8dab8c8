# The checks of a fit against its counts.
