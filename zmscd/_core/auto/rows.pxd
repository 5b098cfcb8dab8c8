# The rows of the arrays that the kernels and Python share. A row has one number for each of N_CLASSES
# classes. The symbols are those of docs/automatic.md.

cdef enum:
    N_CLASSES = 8

cpdef enum Limit:
    WAVE_VARIANCE_IN_MEAN = 1  # the most that waves add to the variance in m
    MOST_LOGNORMAL = 1  # of v in a forecast. The rest is gamma, or rare paths would decide the variance.
    REACHES_TRUSTED = 4  # further ahead than this, the slope is dropped and the switch stands still
    N_TRACED = 14  # the first rows of a state, which are the means and covariances
    MOST_PEAKS = 16  # that a series keeps
    PEAKS_WIDTH = 118  # the numbers in `Peaks`

cpdef enum Parameter:
    DISPERSION  # a, the variance of a count's own factor
    SMALL_DISPERSION  # φ, which adds φ/(m + 1) to it
    DRIFT  # q, the variance of a step of the level
    SLOPE_VARIANCE  # like those of the swing and the wave, it is stationary
    DAMPING  # δ, the share of the slope that is left after a step
    SWING_VARIANCE
    PERSISTENCE  # ρ, that of the swing
    WAVE_VARIANCE
    MOMENTUM  # ψ, that of the wave
    ALERTNESS  # how much a run of misses on one side adds to the level's variance
    AGITATION  # how much a run of errors on one side multiplies the noises
    SHARING  # β, the share of the panel's moves that the level follows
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
    EFFECT_NOISE  # where covariates add b > 0 to log m, they add this times b² to the dispersion,
    SMALL_EFFECT_NOISE  # and this times b
    START_LEVEL  # the log of the mean intensity of a series without counts
    START_VARIANCE
    N_PARAMETERS

cpdef enum State:
    # The rows of `Filter`, which saved models hold by these names. A series' state goes on with a mean and a
    # variance for each effect, then a centre for each covariate, and what the level has taken up of each.
    LOG_LEVEL
    SLOPE
    SWING
    WAVE
    LEVEL_LEVEL
    LEVEL_SLOPE
    LEVEL_SWING
    LEVEL_WAVE
    SLOPE_SLOPE
    SLOPE_SWING
    SLOPE_WAVE
    SWING_SWING
    SWING_WAVE
    WAVE_WAVE
    MISS
    HEAT
    CEILING
    CHANCE_ON
    CHANCE_OFF
    SPELL
    EXCESS
    EXCESS_INTENSITY
    ORDINARY
    ZEROS
    EXPECTED_ZEROS
    ZEROS_VARIANCE
    DEFLATED
    N_ZEROS
    SCORE
    N_COUNTS
    N_LEADING_ZEROS
    N_UNSEEN
    USUAL_ROOT
    RECENT_COUNT
    ERRORS
    POISSON_ERRORS
    SUM_OF_COUNTS
    SUM_OF_MEANS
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
    LAST_LINK  # that with the step before alone
    SEASON  # what the seasons and the covariates add to log m
    COVARIATES
    PEAK  # what the series' own peak adds, as part of SEASON
    ODD_CHANCE
    ODD_WIDENING
    OPEN  # the chance that the series is not closed
    NARROWING  # the share of the Poisson variance that a usual step lacks
    N_RECORDS

cpdef enum Memory:
    # What the screen keeps of a series, once for all classes; wild.pxd and closures.pxd say what these are.
    # It goes on with each covariate's range, a tally for each kind of occasion, and each occasion's run.
    N_POSITIVE
    LARGEST
    MEAN_SIZE
    N_WILD
    LAST_WILD
    WILD_AGE
    EARLIER_WILD
    EARLIER_AGE
    SUSPECT
    LEAP
    N_LEAPS
    FIRST_AGE
    N_STRAYS
    STRAYS_IN_A_ROW
    UNEXPLAINED_ZEROS
    UNEXPLAINED_COUNTS
    SMALLNESS
    SILENCE
    N_SCREENED
    # What a series' groups say before its launch: its mean count, or 0, and the variance of that mean's log.
    PRIOR_MEAN
    PRIOR_VARIANCE
    N_MEMORY

cpdef enum Mark:
    # What the screen says of a count.
    WILD = 1  # and not the first of a jump, which is left out too
    JUMP = 2  # the level starts anew from it
    LESSER_JUMP = 3  # the same, but the search and the total have to follow it by themselves

cpdef enum Shared:
    # The columns of a step of the shared intensity g.
    FORESEEN  # the move of its mean from the step before
    UNFORESEEN  # what the step adds to its variance
    SURPRISE  # the further move once the panel's counts are in; NaN if they are not
    AGE  # the steps between this one and the last that had them
    N_SHARED
