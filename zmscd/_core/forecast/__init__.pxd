# The parts of predictive.pyx.
