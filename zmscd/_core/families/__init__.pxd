# The distribution of a count given its intensity.
