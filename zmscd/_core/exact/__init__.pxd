# The parts of grid.pyx.
