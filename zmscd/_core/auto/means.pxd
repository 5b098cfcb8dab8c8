# The mean of a coming count, over the classes.
#
# The filter records each class's mean. But deflation rests on f(0), which the filter takes from a gamma
# intensity, with an error of O(v²). The few classes where that matters wait until they fill a vector, and
# then get the mean of their distribution in step.pxd.
from zmscd._core.auto.rows cimport DEFLATION, INTENSITY, MEAN, N_CLASSES, N_RECORDS, ON, UNCERTAINTY
from zmscd._core.auto.step cimport VectorStep, read_vector, recorded, recorded_lanes
from zmscd._core.math.simd cimport LANES, lane, lanes_of, splat, vec, vkeep, vless, vload, vmask, vsum

cdef extern from *:
    const double MEAN_ERROR "1e-5"  # relative

cdef struct Deflated:
    # Classes of any cells, side by side as in a step of the record.
    int n
    float[<int>N_RECORDS][<int>N_CLASSES] record
    double[<int>N_CLASSES] weights
    double* means[<int>N_CLASSES]


cdef inline void add_deflated_means(Deflated* waiting) noexcept nogil:
    cdef VectorStep step
    cdef const float* own
    cdef double mean
    cdef int k
    for k in range(waiting.n):
        own = &waiting.record[0][k]
        if k % LANES == 0:
            read_vector(own, &waiting.weights[k], &step)
        mean = min(recorded(own, ON), 1) * lane(step.weight, k % LANES) * recorded(own, INTENSITY)
        waiting.means[k][0] += waiting.weights[k] * mean
    waiting.n = 0


cdef inline void add_means(
    const float* record, const double* weights, double* mean, Deflated* waiting,
) noexcept nogil:
    cdef int[<int>N_CLASSES] chosen
    cdef int j, k, row, deflated = 0, n_chosen = 0
    cdef vec v, weight
    cdef vmask errs
    for k from 0 <= k < N_CLASSES by LANES:
        v, weight = recorded_lanes(record + k, UNCERTAINTY), vload(weights + k)
        errs = vless(splat(MEAN_ERROR), weight * (1 - recorded_lanes(record + k, DEFLATION)) * v * v)
        mean[0] += vsum(vkeep(~errs, weight * recorded_lanes(record + k, MEAN)))
        deflated |= lanes_of(errs) << k
    for k in range(N_CLASSES):
        chosen[n_chosen] = k
        n_chosen += deflated >> k & 1
    for j in range(n_chosen):
        for row in range(N_RECORDS):
            waiting.record[row][waiting.n] = record[row * N_CLASSES + chosen[j]]
        waiting.weights[waiting.n], waiting.means[waiting.n] = weights[chosen[j]], mean
        waiting.n += 1
        if waiting.n == N_CLASSES:
            add_deflated_means(waiting)
