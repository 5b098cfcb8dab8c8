# The distribution of one coming count under one class, in double precision.
#
# The intensity is m·exp(η − v/2), where η is normal with the variance v. Given that, a usual or an odd step
# is negative binomial with a dispersion of its own, and then its zeros are modified.
from libc.math cimport expm1, fmax, fmin, log1p

from zmscd._core.auto.lognormal cimport MIDDLE, Nodes, VectorNodes, nodes_in_lane, place_nodes
from zmscd._core.auto.rows cimport (
    DEFLATION, INFLATION, INTENSITY, MOST_LOGNORMAL, N_CLASSES, NARROWING, ODD_CHANCE, ODD_WIDENING, ON, OPEN,
    TOTAL_DISPERSION, UNCERTAINTY, USUAL_INTENSITY,
)
from zmscd._core.math.simd cimport (
    LANES, in_lane, lanes_of, splat, vec, vexp, vexpm1, vfma, vless, vload, vlog1p, vmax, vmin, vsqrt,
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

cdef struct VectorStep:  # the parts of a `Step` that take time, with a class in each lane
    vec v, weight
    vec[2] own, c, positive
    VectorNodes nodes


cdef inline double recorded(const float* record, int row) noexcept nogil:
    return record[row * N_CLASSES]


cdef inline vec recorded_lanes(const float* record, int row) noexcept nogil:
    cdef double[<int>LANES] values
    cdef int lane
    for lane in range(LANES):
        values[lane] = recorded(record + lane, row)
    return vload(values)


cdef inline double positive_at(const Step* step, int kind, int node) noexcept nogil:
    cdef double c = step.c[kind]
    return -step.nodes.chance[node] * expm1(-log1p(c * step.means[kind] * step.nodes.factor[node]) / c)


cdef inline double chance_of_positive(const Step* step) noexcept nogil:
    return step.chance[0] * step.positive[0] + step.chance[1] * step.positive[1]


cdef inline vec lognormal_part(const float* record, vec deflation) noexcept nogil:
    """Of v; the rest is gamma. Deflation rests on f(0), and was learnt with a gamma intensity's."""
    cdef vec v = vmin(recorded_lanes(record, UNCERTAINTY), splat(<int>MOST_LOGNORMAL))
    if not lanes_of(vless(deflation, splat(1))):
        return v
    cdef vec c = recorded_lanes(record, TOTAL_DISPERSION)
    cdef vec zero = vexp(-vlog1p(c * recorded_lanes(record, INTENSITY)) / c)
    return v / (1 + GAMMA_WHERE_DEFLATED * (1 - deflation) * zero)


cdef inline void set_factors(VectorNodes* nodes, vec v) noexcept nogil:
    """They have the mean 1. A node with the chance 0 adds exactly nothing, so no lane affects another."""
    cdef vec mean = splat(0), deviation = vsqrt(v)
    cdef int j
    for j in range(MIDDLE + 1, nodes.end):
        nodes.factor[j] = vexp(deviation * nodes.z[j])
        nodes.factor[2 * MIDDLE - j] = 1 / nodes.factor[j]
    for j in range(nodes.first, nodes.end):
        mean = vfma(nodes.chance[j], nodes.factor[j], mean)
    mean, nodes.square = 1 / mean, splat(0)
    for j in range(nodes.first, nodes.end):
        nodes.factor[j] *= mean
        nodes.square = vfma(nodes.chance[j] * nodes.factor[j], nodes.factor[j], nodes.square)


cdef inline void read_vector(const float* record, const double* weights, VectorStep* step) noexcept nogil:
    """Both start at the first lane's class. The deflation is applied again, so that the pmf sums to 1."""
    cdef VectorNodes* nodes = &step.nodes
    cdef vec deflation = recorded_lanes(record, DEFLATION), v = lognormal_part(record, deflation)
    cdef vec rest = recorded_lanes(record, TOTAL_DISPERSION) - v, spread, c, ratio, shape, positive
    cdef int kind, j
    step.v, step.own[0] = v, vmax(rest / (1 + v), splat(1e-9))
    step.own[1] = vmax((rest + recorded_lanes(record, ODD_WIDENING)) / (1 + v), splat(1e-9))
    place_nodes(nodes, v, step.own[0], recorded_lanes(record, INTENSITY), vload(weights))
    set_factors(nodes, v)
    spread = (vexpm1(v) - (nodes.square - 1)) / nodes.square
    for kind in range(2):
        c, positive = spread + step.own[kind] * (1 + spread), splat(0)
        ratio, shape = c * recorded_lanes(record, USUAL_INTENSITY + kind), 1 / c
        for j in range(nodes.first, nodes.end):
            positive = vfma(-nodes.chance[j], vexpm1(-shape * vlog1p(ratio * nodes.factor[j])), positive)
        step.c[kind], step.positive[kind] = c, positive
    cdef vec odd = recorded_lanes(record, ODD_CHANCE)
    step.weight = (1 - deflation) / ((1 - odd) * step.positive[0] + odd * step.positive[1])
    step.weight += deflation * (1 - recorded_lanes(record, INFLATION))
    step.weight *= recorded_lanes(record, OPEN)


cdef inline void read_narrowing(const float* record, Step* step) noexcept nogil:
    """It fades out where the intensity's own variance exceeds the Poisson one, and so gives the shape."""
    cdef double m = step.means[0], mean
    step.narrowed = step.poisson = step.lacking = 0
    if recorded(record, NARROWING) > 0:
        step.narrowed = MOST_NARROWED * fmin(fmax(2 - m * recorded(record, TOTAL_DISPERSION), 0), 1)
        mean = -m / expm1(-m)
        step.poisson = mean * (1 + m - mean)
        step.lacking = recorded(record, NARROWING) * step.poisson


cdef inline void step_in_lane(
    const VectorStep* source, int lane, const float* record, Step* step,
) noexcept nogil:
    """`record` points at that class's lane."""
    cdef int kind
    step.m, step.on = recorded(record, INTENSITY), min(recorded(record, ON), 1)
    step.deflation = recorded(record, DEFLATION)
    step.v, step.weight = in_lane(&source.v, lane)[0], in_lane(&source.weight, lane)[0]
    step.chance[0], step.chance[1] = 1 - recorded(record, ODD_CHANCE), recorded(record, ODD_CHANCE)
    for kind in range(2):
        step.means[kind] = recorded(record, USUAL_INTENSITY + kind)
        step.own[kind], step.c[kind] = in_lane(&source.own[kind], lane)[0], in_lane(&source.c[kind], lane)[0]
        step.positive[kind] = in_lane(&source.positive[kind], lane)[0]
    nodes_in_lane(&source.nodes, lane, &step.nodes)
    read_narrowing(record, step)
