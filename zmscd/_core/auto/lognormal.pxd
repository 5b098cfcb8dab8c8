# A log-normal factor with the mean 1, as a few nodes that each keep a little gamma spread of their own.
#
# A single gamma factor has the same two moments but a far longer lower tail, so it does only where the
# factor is a small part of the spread. Otherwise Gauss–Hermite nodes take a share of the log's variance.
from zmscd._core.math.simd cimport (
    in_lane, splat, vec, vkeep, vlargest, vless, vmask, vmin, vselect, vsqrt,
)

cdef enum:
    MOST_NODES = 7
    N_RULES = 4
    MIDDLE = 3  # the place of the node at 0. Rule r has r more on either side.

cdef extern from *:
    """
    static const double HERMITE_Z[4][7] = {
        {0}, {0, 0, -1.7320508075688772, 0, 1.7320508075688772},
        {0, -2.8569700138728056, -1.355626179974266, 0, 1.355626179974266, 2.8569700138728056},
        {-3.7504397177257425, -2.366759410734541, -1.1544053947399682, 0,
         1.1544053947399682, 2.366759410734541, 3.7504397177257425},
    };
    static const double HERMITE_W[4][7] = {
        {0, 0, 0, 1}, {0, 0, 1. / 6, 2. / 3, 1. / 6},
        {0, 0.011257411327720693, 0.2220759220056126, 8. / 15, 0.2220759220056126, 0.011257411327720693},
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

cdef struct VectorNodes:  # a lane has the chance 0 at the nodes that its rule lacks
    int first, end  # of the places that any lane uses
    vec rule, share, square
    vec[<int>MOST_NODES] z, chance, factor


cdef inline void place_nodes(VectorNodes* nodes, vec variance, vec own, vec mean, vec weight) noexcept nogil:
    """Take the fewest nodes that will do for a class of this weight.

    `variance` is that of the factor's log. Given the factor, the count has the dispersion `own`. If a gamma
    factor stands for both, a distribution function errs by about variance·(variance + 2·own)/whole^1.5 in
    its skewness.
    """
    cdef vec whole = variance + own + 1 / (mean * (1 + variance) * (1 + variance)), taken = splat(0), rest
    cdef vec allowed = TOLERANCE * whole * vsqrt(whole), rule = splat(0)
    cdef vmask[<int>N_RULES] needed
    cdef int j, r
    needed[0] = vless(splat(0), splat(1))
    for r in range(1, N_RULES):
        rest = variance - taken
        needed[r] = needed[r - 1] & vless(allowed, ERROR_PER_SKEW * weight * rest * (rest + 2 * own))
        taken = vselect(needed[r], vmin(MOST_TAKEN[r] * whole, variance), taken)
        rule += vkeep(needed[r], splat(1))
    nodes.rule, nodes.share = rule, vkeep(needed[1], taken / variance)
    nodes.first = MIDDLE - <int>vlargest(rule)
    nodes.end = MOST_NODES - nodes.first
    cdef vec z, chance, deviation = vsqrt(nodes.share)
    for j in range(MOST_NODES):
        z, chance = splat(0), splat(HERMITE_W[0][j])
        for r in range(1, N_RULES):
            z = vselect(needed[r], splat(HERMITE_Z[r][j]), z)
            chance = vselect(needed[r], splat(HERMITE_W[r][j]), chance)
        nodes.z[j], nodes.chance[j], nodes.factor[j] = deviation * z, chance, splat(1)
    nodes.square = splat(1)


cdef inline void nodes_in_lane(const VectorNodes* source, int lane, Nodes* nodes) noexcept nogil:
    cdef int j, rule = <int>in_lane(&source.rule, lane)[0], place
    nodes.n, nodes.share = 2 * rule + 1, in_lane(&source.share, lane)[0]
    nodes.square = in_lane(&source.square, lane)[0]
    for j in range(nodes.n):
        place = MIDDLE - rule + j
        nodes.z[j] = in_lane(&source.z[place], lane)[0]
        nodes.chance[j] = in_lane(&source.chance[place], lane)[0]
        nodes.factor[j] = in_lane(&source.factor[place], lane)[0]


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
