# The Markov processes of the intensity: one file each, listed in table.pxd. interface.pxd says what a file
# provides, and stationary.pxd holds the stationary distributions, which several processes share.
