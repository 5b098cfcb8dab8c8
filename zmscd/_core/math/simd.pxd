# Cython takes `vec` for a double, so arithmetic on it reads as usual. A literal needs `splat` to become one,
# and comparisons go through `vless` and `vequal`.
cdef extern from "math/simd.h" nogil:
    enum: LANES
    ctypedef double vec
    ctypedef double loose_vec  # for memory that is not aligned
    ctypedef unsigned long long vmask
    void prefetch(const double* source, long long n)
    vec splat(double x)
    vec vload(const double* source)
    void vstore(double* target, vec x)
    double lane(vec x, int i)
    double* in_lane(const vec* x, int i)
    int lanes_of(vmask where)
    vmask only_lanes(int lanes)
    vec vramp()
    vmask vless(vec a, vec b)
    vmask vequal(vec a, vec b)
    vec vkeep(vmask where, vec x)
    vec vselect(vmask where, vec yes, vec no)
    vec vmin(vec a, vec b)
    vec vmax(vec a, vec b)
    vec vfma(vec a, vec b, vec c)
    vec vgather(const double** rows, long long t)
    void vgather_two(const double** rows, long long t, vec* two)
    double vsum(vec x)
    void store_sums(double* target, vec a, vec b, vec c, vec d)
    double vlargest(vec x)
    vec vabs(vec x)
    vec vround(vec x)
    vec vsqrt(vec x)
    vec vexp(vec x)
    vec vexpm1(vec x)
    vec vlog(vec x)
    vec vlog1p(vec x)
