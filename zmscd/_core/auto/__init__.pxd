# The automatic forecaster: a bank of filters on the log scale, one class of parameters to a lane.
