# The rows of the arrays that the kernels and Python share. A row has one number for each of N_CLASSES
# classes.

cdef enum:
    N_CLASSES = 8

cpdef enum Trait:
    # The parameters of a class.
    DISPERSION  # a, the variance of a count's own factor
    SMALL_DISPERSION  # φ, which adds φ/(m + 1) to it
    DRIFT  # the variance of a step of the level
    SLOPE_VARIANCE
    DAMPING  # the share of the slope that is left after a step
    SWING_VARIANCE  # of the stationary AR(1)
    PERSISTENCE  # its correlation
    RENEWAL  # how fast a season's variance returns to its prior
    OMEGA  # the prior chance of an excess zero
    OMEGA_WEIGHT  # the number of counts that this prior is worth
    DEFLATION_WEIGHT  # the number of zeros that the prior of no deflation is worth
    FORGETTING  # the share of the evidence on zeros that a step loses
    LEAVE  # the chance that the series switches off
    RESUME  # the chance that it comes back at once
    ODD  # the chance of an odd step
    WIDENING  # what an odd step adds to the dispersion
    SURGE  # an odd step's mean over a usual one's, less 1: above 0 for a spike and below for a dip
    FICKLENESS  # the variance of what covariates add at one step, over the square of what is expected
    ALERTNESS  # how much a run of misses on one side adds to the level's variance
    START_LEVEL  # the log intensity of a series without counts
    START_VARIANCE
    N_TRAITS

cpdef enum State:
    # The rows of `Filter`, which saved models hold by these names. A series' state goes on with a mean and a
    # variance for each effect, and then a centre for each covariate.
    SCORE
    LOG_LEVEL
    SLOPE
    SWING
    LEVEL_LEVEL
    LEVEL_SLOPE
    LEVEL_SWING
    SLOPE_SLOPE
    SLOPE_SWING
    SWING_SWING
    CHANCE_ON
    CHANCE_OFF
    SPELL
    EXCESS
    ORDINARY
    ZEROS
    EXPECTED_ZEROS
    ZEROS_VARIANCE
    DEFLATED
    MISS
    N_COUNTS
    N_LEADING_ZEROS
    N_ZEROS
    N_UNSEEN
    CEILING
    N_FILTER_ROWS

cpdef enum Record:
    # What the filter knows of a step before it sees the count.
    SCORE_SO_FAR
    MEAN  # of the count
    INTENSITY  # m
    USUAL_INTENSITY  # m is the mean of these two over the kinds of step
    ODD_INTENSITY
    TOTAL_DISPERSION  # c
    ON
    LEAVING  # the chance of switching off
    INFLATION  # ω before deflation
    DEFLATION  # the factor of the chance of a zero, at most 1
    UNCERTAINTY  # v
    LINK  # the covariance of the log intensity with the earlier recorded steps', weighted by their m
    LEVEL  # these three and the log exposure add up to log m
    SEASON
    COVARIATES
    N_RECORDS
