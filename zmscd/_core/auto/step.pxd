# The distribution of one coming count under one class, in double precision.
#
# The intensity is m·exp(η − v/2), where η is normal with the variance v. Given that, a usual or an odd step
# is negative binomial with a dispersion of its own, and then its zeros are modified.
from libc.math cimport exp, expm1, fmax, fmin, log1p, sqrt

from zmscd._core.auto.lognormal cimport Nodes, normalise, place_nodes
from zmscd._core.auto.rows cimport (
    DEFLATION, INFLATION, INTENSITY, MOST_LOGNORMAL, N_CLASSES, NARROWING, ODD_CHANCE, ODD_WIDENING, ON, OPEN,
    TOTAL_DISPERSION, UNCERTAINTY, USUAL_INTENSITY,
)

cdef extern from *:
    const double GAMMA_WHERE_DEFLATED "30."  # half of v is gamma where deflation takes 1/30 from P(0)
    const double MOST_NARROWED "0.98"  # of the usual steps; the rest keep any count possible

cdef struct Step:
    double m, v
    double[2] means, own, chance  # of a usual and of an odd step; `own` is its dispersion given η
    Nodes nodes
    double[2] c, positive  # the dispersion at a node, and 1 − f(0) over all nodes
    double on, deflation
    double weight  # given that the series is on, P(k) = weight·f(k) for k >= 1
    # This share of the usual steps' positive counts has less variance than f gives them, by `lacking`.
    double narrowed, poisson, lacking


cdef inline double recorded(const float* record, int row) noexcept nogil:
    return record[row * N_CLASSES]


cdef inline double positive_at(const Step* step, int kind, int node) noexcept nogil:
    cdef double c = step.c[kind]
    return -step.nodes.chance[node] * expm1(-log1p(c * step.means[kind] * step.nodes.factor[node]) / c)


cdef inline double chance_of_positive(const Step* step) noexcept nogil:
    return step.chance[0] * step.positive[0] + step.chance[1] * step.positive[1]


cdef inline double lognormal_part(const float* record, double deflation) noexcept nogil:
    """Of v; the rest is gamma. Deflation rests on f(0), and was learnt with a gamma intensity's."""
    cdef double v = fmin(recorded(record, UNCERTAINTY), <int>MOST_LOGNORMAL), c, zero
    if deflation == 1:
        return v
    c = recorded(record, TOTAL_DISPERSION)
    zero = exp(-log1p(c * recorded(record, INTENSITY)) / c)
    return v / (1 + GAMMA_WHERE_DEFLATED * (1 - deflation) * zero)


cdef inline void read_narrowing(const float* record, Step* step) noexcept nogil:
    """It fades out where the intensity's own variance exceeds the Poisson one, and so gives the shape."""
    cdef double m = step.means[0], mean
    step.narrowed = step.poisson = step.lacking = 0
    if recorded(record, NARROWING) > 0:
        step.narrowed = MOST_NARROWED * fmin(fmax(2 - m * recorded(record, TOTAL_DISPERSION), 0), 1)
        mean = -m / expm1(-m)
        step.poisson = mean * (1 + m - mean)
        step.lacking = recorded(record, NARROWING) * step.poisson


cdef inline void read_step(const float* record, double class_weight, Step* step) noexcept nogil:
    """`record` points at the class's lane. The deflation is applied again, so that the pmf sums to 1."""
    cdef Nodes* nodes = &step.nodes
    cdef double spread
    cdef int kind, j
    step.m, step.on = recorded(record, INTENSITY), fmin(recorded(record, ON), 1)
    step.deflation = recorded(record, DEFLATION)
    step.v = lognormal_part(record, step.deflation)
    for kind in range(2):
        step.own[kind] = recorded(record, TOTAL_DISPERSION) + kind * recorded(record, ODD_WIDENING) - step.v
        step.own[kind] = fmax(step.own[kind] / (1 + step.v), 1e-9)
        step.chance[kind] = recorded(record, ODD_CHANCE) if kind else 1 - recorded(record, ODD_CHANCE)
        step.means[kind] = recorded(record, USUAL_INTENSITY + kind)
    place_nodes(nodes, step.v, step.own[0], step.m, class_weight)
    for j in range(nodes.n):
        nodes.factor[j] = exp(sqrt(step.v) * nodes.z[j]) if nodes.z[j] else 1
    normalise(nodes)
    spread = (expm1(step.v) - (nodes.square - 1)) / nodes.square
    for kind in range(2):
        step.c[kind], step.positive[kind] = spread + step.own[kind] * (1 + spread), 0
        for j in range(nodes.n):
            step.positive[kind] += positive_at(step, kind, j)
    step.weight = (1 - step.deflation) / chance_of_positive(step)
    step.weight += step.deflation * (1 - recorded(record, INFLATION))
    step.weight *= recorded(record, OPEN)
    read_narrowing(record, step)
