# How the mean m and the variance v of z = u/μ move from step to step under "ef", and the distribution that
# stands for them. Under the log-normal process m and v belong to log z, and the step is exact.
from libc.math cimport exp, expm1, fabs, fmax, fmin, log, log1p, pow, sqrt

from zmscd._core.codes cimport (
    BETA_GAMMA, EXTRA, FIRST_COEFFICIENT, GAMMA_PAR, GAR, INVERSE_GAMMA, LOGNORMAL, MU, NEAR, OMEGA,
    RHO, SHAPE,
)
from zmscd._core.processes.stationary cimport Stationary, lag_one_correlation, stationary_of

cdef extern from *:
    # The estimating functions see only second moments, so they cannot vouch for the shape of a process's
    # step. This share of its variance is therefore made proportional to the level, as real outbreaks need,
    # and the chance that `gar` does not jump is lowered by a factor. Both cost little where the model holds.
    const double PROPORTIONAL_SHARE "0.25"
    const double STAY_FACTOR "0.95"

cdef struct Dynamics:
    int process
    double mu, cv2, extra
    double r  # m' = r·m + (1 − r)·centre
    double centre, spread  # the stationary m and v
    double c0, c1, c2  # Var(z' | z) = c0 + c1·z + c2·z²
    double stay  # the chance that z' is exactly r·z

cdef struct State:
    double m, v

cdef struct Outlook:
    # A coming step: z is r^h times the filtered z (`kept`) with the chance `stay`, and has moved otherwise.
    State whole, kept
    double stay

cdef struct Intensity:
    # A mixture of one or two distributions of the stationary one's kind, by their means and variances/mean².
    int n
    double weight[2]
    double mean[2]
    double cv2[2]


cdef inline Dynamics make_dynamics(int process, const double* theta) noexcept nogil:
    cdef Dynamics d
    cdef Stationary marginal = stationary_of(process, theta)
    cdef double r = theta[<int>RHO], c1 = 0, c2 = 0, share = PROPORTIONAL_SHARE, freedom, doubt
    d.process, d.mu, d.cv2, d.extra, d.stay = process, marginal.mu, marginal.cv2, theta[<int>EXTRA], 0
    if process == LOGNORMAL:
        d.r, d.centre, d.spread = r, -0.5 * theta[<int>SHAPE], theta[<int>SHAPE]
        d.c0, d.c1, d.c2 = (1 - r * r) * d.spread, 0, 0
        return d
    r = lag_one_correlation(process, theta, &marginal)
    if process == GAR:
        # Strong deflation says that the series does not sink towards 0 between jumps, as the process would.
        doubt = 1 - 1 / (1 + 2 * fmin(theta[<int>OMEGA], 0) ** 2)
        d.stay, share = (STAY_FACTOR - 0.2 * doubt) * pow(r, marginal.p), share + 0.6 * doubt
    elif process == BETA_GAMMA:
        c2 = r * (1 - r) / (marginal.p + 1)
    elif process == NEAR:
        c2 = r * (pow(r, d.extra) - r)
    elif process == INVERSE_GAMMA:
        freedom = marginal.p - 2 + r * (marginal.p - 1) / (1 - r)
        c1, c2 = 2 * r * (1 - r) / freedom, r * (1 + r) / freedom
    else:
        share = 1  # exact for pitt-walker
    d.r, d.centre, d.spread = r, 1, d.cv2
    d.c1, d.c2 = (1 - share) * c1 + share * 2 * r * (1 - r) * d.cv2, (1 - share) * c2
    d.c0 = fmax((1 - r * r) * d.cv2 - d.c1 - d.c2 * (1 + d.cv2), 0)
    return d


cdef inline State read_state(const Dynamics* d, const double* saved) noexcept nogil:
    """A saved state is the mean and variance of (u − μ)/σ, so (0, 1) is the stationary distribution."""
    cdef double m = fmax(1 + sqrt(d.cv2) * saved[0], 1e-12), v = d.cv2 * saved[1]
    if d.process != LOGNORMAL:
        return State(m, v)
    v = log1p(v / (m * m))
    return State(log(m) - 0.5 * v, v)


cdef inline State moments_of(const Dynamics* d, State state) noexcept nogil:
    """The mean and variance of z itself."""
    cdef double m
    if d.process != LOGNORMAL:
        return state
    m = exp(fmin(state.m + 0.5 * state.v, 200))
    return State(m, m * m * expm1(fmin(state.v, 60)))


cdef inline void write_state(const Dynamics* d, State state, double* saved) noexcept nogil:
    state = moments_of(d, state)
    saved[0], saved[1] = (state.m - 1) / sqrt(d.cv2), state.v / d.cv2


cdef inline Outlook first_outlook(const Dynamics* d, const double* saved) noexcept nogil:
    """The last observed step, from which `step_on` goes to the first coming one."""
    cdef State state = read_state(d, saved)
    # Where nothing is known, the two parts together must be the stationary distribution, which is one part.
    return Outlook(state, state, fmin(20 * (fabs(saved[0]) + fabs(saved[1] - 1)), 1))


cdef inline void step_on(const Dynamics* d, Outlook* o) noexcept nogil:
    cdef double m = o.whole.m, v = o.whole.v
    o.whole = State(d.r * m + (1 - d.r) * d.centre, d.r * d.r * v + d.c0 + d.c1 * m + d.c2 * (v + m * m))
    o.stay *= d.stay
    if o.stay < 0.002:  # too little to be worth a component
        o.stay = 0
    else:
        o.kept = State(d.r * o.kept.m, d.r * d.r * o.kept.v)


cdef inline void add_part(Intensity* out, double weight, State z, double level) noexcept nogil:
    out.weight[out.n], out.mean[out.n] = weight, max(level * z.m, 1e-100)
    out.cv2[out.n] = min(max(z.v / (z.m * z.m + 1e-300), 1e-18), 1e12)
    out.n += 1


cdef inline Intensity intensity_of(const Dynamics* d, const Outlook* o, double scale) noexcept nogil:
    cdef Intensity out
    cdef State z = moments_of(d, o.whole)
    cdef double gap
    out.n, out.weight[1], out.mean[1], out.cv2[1] = 0, 0, 0, 0
    if o.stay:
        gap = (z.m - o.kept.m) / (1 - o.stay)
        z = State(o.kept.m + gap, o.kept.v + (z.v - o.kept.v) / (1 - o.stay) - o.stay * gap * gap)
    add_part(&out, 1 - o.stay, z, d.mu * scale)
    if o.stay:
        add_part(&out, o.stay, o.kept, d.mu * scale)
    return out


cdef inline bint is_gamma(const Dynamics* d) noexcept nogil:
    return d.process != LOGNORMAL and d.process != INVERSE_GAMMA and (d.process != GAMMA_PAR or d.extra == 1)


cdef inline Stationary with_moments(const Dynamics* d, double mean, double cv2) noexcept nogil:
    """The distribution of the stationary one's kind that has these moments."""
    cdef double theta[<int>FIRST_COEFFICIENT]
    cdef double miss, before = 0, move = 0
    cdef int attempt
    cdef Stationary marginal
    theta[<int>MU], theta[<int>EXTRA] = mean, d.extra
    theta[<int>SHAPE] = log1p(cv2) if d.process == LOGNORMAL else cv2
    if d.process != GAMMA_PAR or d.extra == 1:
        return stationary_of(d.process, theta)
    # The shape of a power of a gamma variable is found by secants, on logs.
    theta[<int>SHAPE] = log1p(cv2) / (d.extra * d.extra)
    for attempt in range(30):
        marginal = stationary_of(d.process, theta)
        miss = log(marginal.cv2 / cv2)
        if cv2 < 1e-6 or not fabs(miss) > 1e-9:
            break
        move = fmin(fmax(move * miss / (before - miss) if attempt else -0.5 * miss, -3), 3)
        theta[<int>SHAPE] *= exp(move)
        before = miss
    return marginal
