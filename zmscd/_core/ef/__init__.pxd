# The parts of the fit by estimating functions.
