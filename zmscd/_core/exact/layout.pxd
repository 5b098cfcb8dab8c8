# How fine and how wide a grid must be for given parameters and counts. These are rules of thumb:
# what vouches for a result is that the next grade, 1.4 times as fine and wider, gives the same.
from libc.math cimport INFINITY, exp, expm1, fabs, fmax, fmin, log, log1p, pow, sqrt
from libc.stdint cimport int64_t

from zmscd._core.codes cimport A, GAR, LOGNORMAL, MU, OMEGA, RHO
from zmscd._core.exact.series cimport Series, level_at, omega_at, omega_varies
from zmscd._core.exact.transitions cimport mode_of, relative_stationary
from zmscd._core.families.dispatch cimport Dispersion, rough_dispersion
from zmscd._core.families.modified cimport saturation_point
from zmscd._core.math.grid cimport BLOCK, MAX_NODES, Grid, Layout, node_density, position, span
from zmscd._core.processes.stationary cimport Stationary
from zmscd._core.processes.table cimport transition_of

cdef struct Pull:
    # The count that draws z furthest to one side, its level, and the most nats that counts gain by it.
    double y, level, gain

cdef struct Extent:
    Pull up, down
    double top_count, top_level


cdef inline Extent measure(const Series* series, const double* theta, int family) noexcept nogil:
    cdef Extent extent = Extent(Pull(0, 1, 0), Pull(INFINITY, 1, 0), 0, theta[<int>MU] * series.coming_scale)
    cdef double omega = theta[<int>OMEGA], rho = theta[<int>RHO], a = theta[<int>A]
    cdef double zero_gain = -log(omega) if omega > 0 else INFINITY, up = 0, down = 0, y, level, gain
    cdef double kink = saturation_point(omega, a, family) if -INFINITY < omega < 0 else 0
    cdef Dispersion d = rough_dispersion(a, family)
    cdef int64_t t
    for t in range(series.n):
        y = series.y[t]
        up, down = rho * up, rho * down
        if y != y:
            continue
        level = level_at(series, theta, t)
        if y == 0 and omega_varies(series):
            zero_gain = -log(omega_at(series, theta, t))
        gain = (y - level) * (y - level) / (level * (1 + d.d0 + d.d1 * level))
        if y > level:
            up += 0.5 * gain
        else:
            down += gain if y > 0 or gain < zero_gain else zero_gain
        if y * extent.up.level > extent.up.y * level:
            extent.up.y, extent.up.level = y, level
        if y == 0:
            # Zeros pull until a run of them is likely, and at least to where deflation allows a zero.
            y = 0.3 * (1 - rho)
            if kink > 0:
                y, down = fmin(y, kink), fmax(down, level)
        if y * extent.down.level < extent.down.y * level:
            extent.down.y, extent.down.level = y, level
        extent.up.gain, extent.down.gain = max(extent.up.gain, up), max(extent.down.gain, down)
        extent.top_count, extent.top_level = max(extent.top_count, y), max(extent.top_level, level)
    if not extent.top_level > 0:
        extent.top_level = theta[<int>MU]
    return extent


cdef inline double fall(const Stationary* stationary, double distance) noexcept nogil:
    """By how many nats the density of log z has fallen at a distance from its mode."""
    if stationary.lognormal:
        return 0.5 * distance * distance / (stationary.sdlog * stationary.sdlog)
    return stationary.p * (expm1(distance / stationary.q) - distance / stationary.q)


cdef inline double distance_at(const Stationary* stationary, double side, double depth) noexcept nogil:
    """The inverse of `fall`, on the side that the sign gives."""
    cdef double ratio = depth / stationary.p + 1e-12, x
    cdef int _iteration
    if stationary.lognormal:
        return side * stationary.sdlog * sqrt(2 * depth)
    x = log1p(ratio + sqrt(2 * ratio)) if side * stationary.q > 0 else -ratio - sqrt(2 * ratio)
    for _iteration in range(3):
        x -= 1 - (x + ratio) / expm1(x)
    return stationary.q * x


cdef inline double edge(
    const Stationary* stationary, const Pull* pull, double side, double depth, Dispersion d,
) noexcept nogil:
    """The distance from the mode beyond which the stationary and the smoothed weights are negligible."""
    cdef double usual = distance_at(stationary, side, depth), seen, drawn, information, base, beyond
    cdef int _iteration
    if not 0 < pull.y < INFINITY:
        return usual
    seen = log(pull.y / pull.level) - mode_of(stationary)
    drawn = side * fmin(side * seen, side * distance_at(stationary, side, fmin(pull.gain, 280)))
    if side * drawn <= 0:
        return usual
    base, information = fall(stationary, drawn), pull.y / (1 + d.d0 + d.d1 * pull.y)
    beyond = distance_at(stationary, side, base + depth)
    for _iteration in range(4):
        # Past the count itself the likelihood falls too, so the edge may come nearer.
        usual = 0.5 * (drawn + beyond)
        if side * usual > side * seen and (
            fall(stationary, usual) - base
            + information * fmin(expm1(usual - seen) - (usual - seen), 1e3) > depth
        ):
            beyond = usual
        else:
            drawn = usual
    return side * fmax(side * beyond, side * distance_at(stationary, side, depth))


cdef inline double steady(double information, double noise, double rho) noexcept nogil:
    """The information about the state in a Kalman filter's steady state, from this and all later counts."""
    cdef double b = 1 - rho * rho - noise * information
    return 2 * information / (b + sqrt(b * b + 4 * noise * information)) if b > 0 else (
        (sqrt(b * b + 4 * noise * information) - b) / (2 * noise)
    )


cdef inline void choose_range(
    Layout* layout, const Stationary* stationary, const Series* series, const Extent* extent,
    const double* theta, Dispersion d, int grade,
) noexcept nogil:
    # A forecast's mean, and its score for an outbreak, lie deeper in the upper tail than a likelihood does.
    cdef double depth = 9.5 + 3 * grade, upper_depth = depth + (14 if series.n == 0 else 0)
    cdef double mode = mode_of(stationary), x
    cdef double low = edge(stationary, &extent.down, -1, depth, d)
    cdef double high = edge(stationary, &extent.up, 1, upper_depth, d)
    cdef double least = 0, most = 0
    cdef int64_t i
    for i in range(series.n_before):
        if series.w_before[i] > 0.01 and series.u_before[i] > 0:
            x = log(series.u_before[i] / theta[<int>MU]) - mode
            least, most = fmin(least, x), fmax(most, x)
    if series.n_before:
        low = fmin(low, distance_at(stationary, -1, fmin(fall(stationary, least), 300) + depth))
        high = fmax(high, distance_at(stationary, 1, fmin(fall(stationary, most), 300) + upper_depth))
    layout.depth = fmin(fmax(fmax(fall(stationary, low), fall(stationary, high)) + 8, 25 + 2 * grade), 320)
    layout.high = fmin(mode + high, 80)
    layout.low = fmin(fmax(mode + low, -50 - 15 * grade), layout.high - 1e-3 * fabs(high))


cdef inline void space_nodes(
    Layout* layout, int process, const Stationary* stationary, double rho, double poisson, double square,
    double fineness,
) noexcept nogil:
    """Set B0 and B1 from what is needed at v² = `square`. `poisson` is a count's information about v.

    The variances and informations here are those of log v.
    """
    cdef double information = poisson * square / (1 + square / (layout.v1 * layout.v1))
    cdef double variance = 0.25 * log1p(stationary.cv2), noise = variance * (1 - rho * rho)
    # Between the jumps of a process with an atom, counts pin the intensity down more than its variance says.
    cdef double moving = sqrt(1 - pow(rho, stationary.p)) if process == GAR else 1
    cdef double later = steady(information, noise * moving, rho), others, needed
    if layout.sampled:
        others = 1 / noise + later - information
        layout.B0 = fmax(fmax(0.75 / sqrt(noise), 0.64 * sqrt(others)), 2.8)
        # A large count crosses many nodes as μ moves, so a smaller ripple already makes false peaks.
        needed = (0.68 + 0.035 * log1p(information / 100)) * sqrt(others + information) - layout.B0
        needed = fmax(needed, 0.1 * sqrt(information))
    else:
        needed = fmax(1.3 * sqrt(later), 2.2 / sqrt(1 / later + noise * later / information))
        if transition_of(process).acts_on_log:
            layout.B0 = fmax(1.3 / sqrt(variance), 3 / fmin(fabs(stationary.q), 1))
            needed = fmax(needed - 0.5 * layout.B0, 0.5 * needed)
        else:
            layout.B0, needed = 0, fmax(needed, 1.3 / sqrt(variance))
    layout.B0 *= fineness
    layout.B1 = fineness * needed * sqrt(1 + layout.v1 * layout.v1 / square)


cdef inline Layout choose_layout(
    int process, int family, const double* theta, const Series* series, int grade,
) noexcept nogil:
    cdef Layout layout, sampled
    cdef Stationary stationary = relative_stationary(process, theta)
    cdef Extent extent = measure(series, theta, family)
    cdef Dispersion d = rough_dispersion(theta[<int>A], family)
    cdef double level = extent.top_level, rho = theta[<int>RHO], a = theta[<int>A], fineness = pow(1.4, grade)
    cdef double usual_top = level * exp(mode_of(&stationary) + distance_at(&stationary, 1, 6))
    cdef double top, poisson, usual_B1, kink, finer
    cdef int64_t i
    choose_range(&layout, &stationary, series, &extent, theta, d, grade)
    # Counts up to `top` are resolved. For small ones it depends on the parameters alone, so that a filter
    # that is moved on uses the nodes of one that is run again.
    top = fmax(extent.top_count, (usual_top if series.n == 0 else fmin(usual_top, 200)) + 20)
    for i in range(series.n_before if series.n == 0 else 0):
        if series.w_before[i] > 0.01:
            top = fmax(top, series.u_before[i] * series.coming_scale)
    layout.v1 = 1 / sqrt(level * (0.5 / top + d.d1))
    layout.sampled, poisson = False, 4 * level / (1 + d.d0)
    space_nodes(&layout, process, &stationary, rho, poisson, 1, fineness)
    if layout.B0 == 0 and -INFINITY < theta[<int>OMEGA] < 0:
        # Deflation leaves all the zeros below one intensity, and some nodes must lie there too.
        kink = saturation_point(theta[<int>OMEGA], a, family) / level
        if log(kink) > layout.low:
            finer = 2.5 * fineness / position(&layout, log(kink))
            layout.B1 *= fmax(fmin(finer, 200 * fineness / span(&layout)), 1)
    if process != LOGNORMAL:
        return layout
    sampled = layout
    sampled.sampled = True
    top = fmin(exp(stationary.location + 2 * stationary.sdlog), top / level)
    space_nodes(&sampled, process, &stationary, rho, poisson, top, fineness)
    if extent.top_count > 50:
        usual_B1 = sampled.B1
        space_nodes(&sampled, process, &stationary, rho, poisson, extent.top_count / level, fineness)
        sampled.B1 = fmax(sampled.B1, usual_B1)
    # Sampling converges far faster than depositing, and is worth many more nodes.
    if span(&sampled) < fmax(2.5 * span(&layout), 48 * fineness if grade < 2 else MAX_NODES - 32):
        return sampled
    return layout


cdef inline bint serves(const Grid* grid, const Layout* wanted) noexcept nogil:
    """Whether a grid is near enough to the wanted one to keep, so that it does not jump between steps."""
    cdef const Layout* used = &grid.layout
    cdef double low = position(used, wanted.low) - grid.first
    cdef double high = position(used, wanted.high) - grid.first, x, ratio
    cdef int i
    if used.sampled != wanted.sampled or low < -1 or high > grid.size + 1:
        return False
    if high - low < 0.6 * grid.size - BLOCK:
        return False
    for i in range(1, 3):
        x = wanted.high - 0.3 * i * fmin(wanted.high - wanted.low, 4)
        ratio = node_density(used, x) / node_density(wanted, x) / grid.thinning
        if not 0.92 < ratio < 1.4:
            return False
    return used.B0 >= 0.92 * wanted.B0 * grid.thinning
