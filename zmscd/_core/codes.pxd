# The numbers that kernels and Python share. Saved models hold them, so they never change.

cpdef enum Column:
    # The columns of a row of parameters; blocks.pxd describes the whole row.
    OMEGA = 0
    MU = 1  # the mean of u
    RHO = 2
    SHAPE = 3  # 1/p; sdlog² for LOGNORMAL; 1/(ν − 2) for INVERSE_GAMMA
    A = 4  # 0 is the Poisson family
    EXTRA = 5  # NEAR: e, with b = ρ^e and α = ρ^(1−e); GAMMA_PAR: the power of the gamma variable; else 1
    FIRST_COEFFICIENT = 6

cpdef enum Process:
    GAR = 0
    BETA_GAMMA = 1
    PITT_WALKER = 2
    INVERSE_GAMMA = 3
    NEAR = 4
    GAMMA_PAR = 5
    LOGNORMAL = 6

cpdef enum Flag:
    # A status is a sum of these; 0 is "converged".
    NO_DATA = 1
    INVALID = 2
    ALL_ZERO = 4
    TOO_SHORT = 8
    TOO_LARGE = 16
    NOT_CONVERGED = 32
    INACCURATE = 64
    COLLINEAR = 128
    WEAK = 256
    OMEGA_LOW = 512
    OMEGA_HIGH = 1024
    RHO_LOW = 2048
    RHO_HIGH = 4096
    SHAPE_LOW = 8192
    SHAPE_HIGH = 16384
    A_LOW = 32768
    A_HIGH = 65536
    EXTRA_BOUND = 131072
    MU_BOUND = 262144
    COEF_BOUND = 524288
    SHRUNK = 1048576  # the counts could not determine a trend, season or covariate
    FALLBACK = 2097152  # the search did not settle, and a simpler fit stands in its place
    DISCONTINUED = 4194304
    MISFIT_ZEROS = 8388608
    MISFIT_MEAN = 16777216
    MISFIT_RECENT = 33554432
    MISFIT_SEASON = 67108864
    MISFIT_TREND = 134217728
    WILD_COUNT = 268435456
    WILD_COVARIATE = 536870912
    FROM_PANEL = 1073741824  # the series has no count, and is forecast from the others

cpdef enum Query:
    # What a forecast asks of each of its cells.
    MEAN = 0
    VARIANCE = 1
    PMF = 2
    LOG_PMF = 3
    CDF = 4
    SF = 5
    PPF = 6
    RPS = 7
