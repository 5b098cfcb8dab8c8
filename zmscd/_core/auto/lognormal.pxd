# A log-normal factor with the mean 1, as a few nodes that each keep a little gamma spread of their own.
#
# A single gamma factor has the same two moments but a far longer lower tail, so it does only where the
# factor is a small part of the spread. Otherwise Gauss–Hermite nodes take a share of the log's variance.
from libc.math cimport fmin, sqrt

cdef enum:
    MOST_NODES = 7
    N_RULES = 4

cdef extern from *:
    """
    static const double HERMITE_Z[4][7] = {
        {0}, {-1.7320508075688772, 0, 1.7320508075688772},
        {-2.8569700138728056, -1.355626179974266, 0, 1.355626179974266, 2.8569700138728056},
        {-3.7504397177257425, -2.366759410734541, -1.1544053947399682, 0,
         1.1544053947399682, 2.366759410734541, 3.7504397177257425},
    };
    static const double HERMITE_W[4][7] = {
        {1}, {1. / 6, 2. / 3, 1. / 6},
        {0.011257411327720693, 0.2220759220056126, 8. / 15, 0.2220759220056126, 0.011257411327720693},
        {0.000548268855972217, 0.030757123967586497, 0.2401231786050127, 16. / 35,
         0.2401231786050127, 0.030757123967586497, 0.000548268855972217},
    };
    static const double MOST_TAKEN[4] = {0, 0.5, 0.8, 0.88};
    """
    const double HERMITE_Z[4][7]
    const double HERMITE_W[4][7]
    const double MOST_TAKEN[4]  # of a count's whole spread; with more, the humps between the nodes show
    # The largest error in a distribution function for each unit of error in its skewness: φ(0)/6.
    const double ERROR_PER_SKEW "0.066"
    const double TOLERANCE "5e-4"  # for what one class adds to a distribution function

cdef struct Nodes:
    int n
    double share  # of the log's variance that the nodes take
    double[<int>MOST_NODES] z  # in standard deviations of the whole
    double[<int>MOST_NODES] chance, factor
    double square  # the mean of the factors' squares


cdef inline double gamma_error(double variance, double own, double whole) noexcept nogil:
    """The error in a distribution function, if a gamma factor stands for a log-normal and a gamma one."""
    return ERROR_PER_SKEW * variance * (variance + 2 * own) / (whole * sqrt(whole))


cdef inline void place_nodes(
    Nodes* nodes, double variance, double own, double mean, double weight,
) noexcept nogil:
    """Take the fewest nodes that will do for a class of this weight.

    `variance` is that of the factor's log. Given the factor, the count has the dispersion `own`.
    """
    cdef double whole = variance + own + 1 / (mean * (1 + variance) ** 2), taken = 0
    cdef int j, rule = 0
    while rule < N_RULES - 1 and weight * gamma_error(variance - taken, own, whole) > TOLERANCE:
        rule += 1
        taken = fmin(MOST_TAKEN[rule] * whole, variance)
    nodes.n, nodes.share = 2 * rule + 1, taken / variance if rule else 0
    for j in range(nodes.n):
        nodes.z[j], nodes.chance[j] = sqrt(nodes.share) * HERMITE_Z[rule][j], HERMITE_W[rule][j]


cdef inline void normalise(Nodes* nodes) noexcept nogil:
    """Give the factors the mean 1."""
    cdef double mean = 0
    cdef int j
    for j in range(nodes.n):
        mean += nodes.chance[j] * nodes.factor[j]
    nodes.square = 0
    for j in range(nodes.n):
        nodes.factor[j] /= mean
        nodes.square += nodes.chance[j] * nodes.factor[j] * nodes.factor[j]
