"""Answer a query about the cells of a forecast, or about their totals over the horizon.

`asked` and `out` have a row for each cell and a column for each question. A series without a fit gives NaN.
"""

import numpy as np

from libc.math cimport NAN, fabs, isfinite, isnan, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from zmscd._core.blocks cimport coefficients_of, linear_predictor
from zmscd._core.codes cimport A, LOGNORMAL, MEAN, MU, OMEGA, PPF, VARIANCE
from zmscd._core.families.dispatch cimport Dispersion, check_family, rough_dispersion
from zmscd._core.families.modified cimport saturation_point
from zmscd._core.families.table cimport is_negative_binomial
from zmscd._core.forecast.cell cimport (
    Cell, add_components, add_nodes, cell_size, clear, finish, lay_out_cell, note_omega, set_family,
)
from zmscd._core.forecast.chain cimport Chain, can_be_off, intensities, move_weights, omega_at
from zmscd._core.forecast.copula cimport (
    MOST_NODES, N_Z, SLOTS, Copula, follow_path, lay_out_copula, open_copula,
)
from zmscd._core.forecast.deflated_means cimport NARROWEST, Parts, add_later, add_waiting, clear_parts
from zmscd._core.forecast.dynamics cimport (
    Dynamics, Intensity, Outlook, State, first_outlook, intensity_of, is_gamma, make_dynamics, moments_of,
    read_state, step_on, write_state,
)
from zmscd._core.forecast.intensity_cell cimport INTENSITY_CAPACITY, intensity_moments, make_intensity_cell
from zmscd._core.forecast.matching cimport WIDTH, Lanes, gamma_step, load_lane, lognormal_step, set_levels
from zmscd._core.forecast.queries cimport answer
from zmscd._core.forecast.total cimport BINS, Moments, finish_total, quick_quantiles, start_total
from zmscd._core.forecast.total_work cimport Work, lay_out_work, work_size
from zmscd._core.math.simd cimport LANES, prefetch
from zmscd._core.processes.stationary cimport check_process


cdef inline void no_answer(double[:, :] out, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(out.shape[1]):
        out[i, j] = NAN


cdef object allocate_cell(Cell* cell, Py_ssize_t capacity):
    """Return the memory, which must outlive the cell."""
    cdef double[::1] memory = np.empty(cell_size(capacity))
    lay_out_cell(cell, &memory[0], capacity)
    return memory


cdef inline void answer_total(
    Cell* cell, const Chain* rows, int n_rows, Work* work, int query, const double[:, :] asked,
    double[:, :] out, Py_ssize_t i,
) noexcept nogil:
    cdef Moments total = start_total(cell, rows, n_rows, work)
    if query == PPF and quick_quantiles(cell, rows, n_rows, work, total, asked, out, i):
        return
    if query != VARIANCE:
        finish_total(cell, rows, n_rows, work, total)
    answer(cell, query, asked, out, i, work.stop)


cdef class MatchedSeries:
    """Series whose filters stand at `states` (dynamics.pxd). Series i has the parameters in row `rows[i]`."""

    cdef int process, family, horizon
    cdef const double[:, ::1] parameters, states, scale
    cdef const int64_t[::1] rows
    cdef bint scaled
    # The series in hand.
    cdef int64_t row
    cdef Dynamics dynamics
    cdef double omega, a, kink
    cdef const double* own_scale
    cdef Copula copula
    cdef object memory

    def __init__(self, int process, int family, parameters, rows, states, int horizon, scale):
        check_process(process)
        check_family(family)
        self.process, self.family, self.horizon, self.row = process, family, horizon, -1
        self.parameters, self.rows, self.states = parameters, rows, states
        self.scale, self.scaled = scale, scale is not None

    cdef bint read(self, Py_ssize_t i) noexcept nogil:
        """Take series i in hand, and say whether it has a forecast."""
        cdef const double* theta = &self.parameters[self.rows[i], 0]
        cdef double check = theta[<int>MU] + theta[<int>A] + self.states[i, 0] + self.states[i, 1]
        cdef int t
        self.own_scale = &self.scale[i, 0] if self.scaled else NULL
        for t in range(self.horizon if self.scaled else 0):
            check += self.own_scale[t]
        if isnan(theta[<int>OMEGA]) or not isfinite(check):
            return False
        if self.rows[i] != self.row:
            self.row, self.dynamics = self.rows[i], make_dynamics(self.process, theta)
            self.omega, self.a = theta[<int>OMEGA], theta[<int>A]
            self.kink = saturation_point(self.omega, self.a, self.family) if self.omega < 0 else 0
        return True

    cdef void prepare_copula(self, table):
        cdef const double[:, ::1] log_quantiles = table.log_quantiles
        cdef const double[::1] normal_cdf = table.normal_cdf
        cdef Py_ssize_t matrices = SLOTS * (MOST_NODES * MOST_NODES + LANES)
        cdef double[::1] memory = np.empty(matrices + (MOST_NODES + 1) * <Py_ssize_t>self.horizon)
        assert log_quantiles.shape[1] == N_Z and normal_cdf.shape[0] == N_Z + 1
        self.memory, self.copula.matrices = memory, &memory[0]
        self.copula.r, self.copula.nodes = &memory[matrices], &memory[matrices + self.horizon]
        self.copula.log_quantiles, self.copula.normal_cdf = &log_quantiles[0, 0], &normal_cdf[0]
        self.copula.n_shapes, self.copula.first_log_p = log_quantiles.shape[0], table.log_p[0]
        self.copula.log_p_step = table.log_p[1] - table.log_p[0]

    cdef inline bint quick_mean(
        self, const Outlook* outlook, double scale, Parts* parts, double* mean,
    ) noexcept nogil:
        """Set the mean if it has a closed form, or lacks only what `parts` will add."""
        cdef Intensity intensity
        cdef int j
        if not is_negative_binomial(self.family):
            return False
        mean[0] = max(self.dynamics.mu * scale * moments_of(&self.dynamics, outlook.whole).m, 1e-100)
        if self.omega >= 0:
            mean[0] *= 1 - self.omega
            return True
        if self.a or not is_gamma(&self.dynamics):
            return False
        intensity = intensity_of(&self.dynamics, outlook, scale)
        if min(intensity.cv2[0], intensity.cv2[intensity.n - 1]) < NARROWEST:
            return False
        for j in range(intensity.n):
            add_later(parts, mean, &intensity, j, self.omega, self.kink)
        return True

    def cells(self, int query, const double[:, :] asked, double[:, :] out, const int[::1] stop):
        cdef Py_ssize_t i, t, place
        cdef bint known
        cdef Outlook outlook
        cdef Intensity intensity
        cdef double scale
        cdef Cell cell
        cdef Parts parts
        _memory = allocate_cell(&cell, INTENSITY_CAPACITY)
        clear_parts(&parts)
        with nogil:
            for i in range(self.rows.shape[0]):
                known = self.read(i)
                if known:
                    outlook = first_outlook(&self.dynamics, &self.states[i, 0])
                for t in range(self.horizon):
                    place = i * self.horizon + t
                    if not known or stop[0]:
                        no_answer(out, place)
                        continue
                    step_on(&self.dynamics, &outlook)
                    scale = self.own_scale[t] if self.scaled else 1
                    if query == MEAN and self.quick_mean(&outlook, scale, &parts, &out[place, 0]):
                        continue
                    intensity = intensity_of(&self.dynamics, &outlook, scale)
                    if query == MEAN or query == VARIANCE:
                        intensity_moments(
                            &cell, &self.dynamics, &intensity, self.omega, self.kink, self.a, self.family,
                        )
                        out[place, 0] = cell.mean if query == MEAN else cell.variance
                    else:
                        make_intensity_cell(
                            &cell, &self.dynamics, &intensity, self.omega, self.kink, self.a, self.family,
                        )
                        answer(&cell, query, asked, out, place, &stop[0])
            if parts.n:
                add_waiting(&parts)

    def totals(self, table, int query, const double[:, :] asked, double[:, :] out, const int[::1] stop):
        """`table` has the quantiles of gamma variables (copula.pxd)."""
        cdef double[::1] memory = np.empty(work_size(MOST_NODES))
        cdef Work work = lay_out_work(&memory[0], MOST_NODES, &stop[0])
        cdef Dispersion dispersion
        cdef Chain chain
        cdef Cell cell
        cdef Py_ssize_t i
        _memory = allocate_cell(&cell, BINS)
        self.prepare_copula(table)
        with nogil:
            for i in range(self.rows.shape[0]):
                if not self.read(i) or stop[0]:
                    no_answer(out, i)
                    continue
                dispersion = rough_dispersion(self.a, self.family)
                open_copula(
                    &self.copula, &self.dynamics, &self.states[i, 0], self.own_scale, self.horizon,
                    self.omega,
                    dispersion.d0, dispersion.d1,
                )
                chain = Chain(
                    self.copula.n, self.horizon, self.family, self.omega, self.a, &self.copula.weights[0],
                    NULL, NULL, NULL, NULL, &self.copula,
                )
                answer_total(&cell, &chain, 1, &work, query, asked, out, i)

    def paths(self, table, double[:, :, ::1] paths):
        """Replace independent normal draws, by series, path and step, with paths of the intensity."""
        cdef Py_ssize_t i, j
        self.prepare_copula(table)
        with nogil:
            for i in range(self.rows.shape[0]):
                if not self.read(i):
                    paths[i, :, :] = NAN
                    continue
                lay_out_copula(
                    &self.copula, &self.dynamics, &self.states[i, 0], self.own_scale, self.horizon, 2
                )
                for j in range(paths.shape[1]):
                    follow_path(&self.copula, self.horizon, &paths[i, j, 0])


def stationary_spread(int process, const double[:, ::1] parameters, double[::1] out):
    """Write σ/μ for each row."""
    cdef Py_ssize_t i
    for i in range(out.shape[0]):
        out[i] = sqrt(make_dynamics(process, &parameters[i, 0]).cv2)


cdef enum:
    USUAL_STRETCH = 96  # so many of the next series' last counts are fetched ahead


cdef struct Cursor:
    # The series in a lane, and the steps that it has left.
    Py_ssize_t series
    int64_t step, end
    Dynamics dynamics


def match_filter(
    int process, int family, bint poisson, const double[:, ::1] parameters, const double[:] shift,
    const double[::1] counts, const int64_t[::1] offsets, const double[:, ::1] covariates,
    const double[::1] exposure, double[:, ::1] states, double[:, ::1] record, const int[::1] stop,
):
    """Move the states on over the counts, in place (matching.pxd). `record` takes the state before each step.

    Without a record only the last stretch of a series is filtered: the steps whose weight is above 1e-6.
    """
    cdef int i, width, k = 0 if covariates is None else covariates.shape[1]
    cdef bint recording = record is not None, exposed = exposure is not None
    cdef Py_ssize_t waiting = 0
    cdef int64_t step, run
    cdef const double* theta
    cdef double stretch
    cdef Cursor cursors[WIDTH]
    cdef Cursor* cursor
    cdef State state
    cdef Lanes lanes
    check_process(process)
    check_family(family)
    memset(&lanes, 0, sizeof(lanes))
    memset(cursors, 0, sizeof(cursors))
    with nogil:
        while not stop[0]:
            # Give each free lane a series; then all run until one of them ends.
            width, run = 0, 4096
            for i in range(WIDTH):
                cursor = cursors + i
                if cursor.step == cursor.end and cursor.end:
                    write_state(&cursor.dynamics, State(lanes.m[i], lanes.v[i]), &states[cursor.series, 0])
                    cursor.step = cursor.end = 0
                while cursor.end == 0 and waiting < parameters.shape[0]:
                    cursor.series, theta, waiting = waiting, &parameters[waiting, 0], waiting + 1
                    if isnan(theta[<int>MU]) or offsets[waiting] == offsets[waiting - 1]:
                        continue
                    cursor.step, cursor.end = offsets[waiting - 1], offsets[waiting]
                    cursor.dynamics = make_dynamics(process, theta)
                    state = read_state(&cursor.dynamics, &states[cursor.series, 0])
                    stretch = 2 - 14 / log(max(cursor.dynamics.r, 1e-9))
                    if not recording and 0 < stretch < cursor.end - cursor.step:
                        cursor.step = cursor.end - <int64_t>stretch
                        state = State(cursor.dynamics.centre, cursor.dynamics.spread)
                    if waiting < parameters.shape[0] and offsets[waiting + 1] >= USUAL_STRETCH:
                        prefetch(&counts[offsets[waiting + 1] - USUAL_STRETCH], USUAL_STRETCH)
                    load_lane(&lanes, i, &cursor.dynamics, state, theta[<int>OMEGA], theta[<int>A], family)
                    lanes.log_scale[i], lanes.exposure[i] = -shift[cursor.series], 1
                if cursor.end:
                    width, run = i + 1, min(run, cursor.end - cursor.step)
                else:
                    lanes.m[i] = lanes.v[i] = lanes.y[i] = NAN
            if not width:
                break
            set_levels(&lanes, width)
            for _ in range(run):
                for i in range(width):
                    cursor = cursors + i
                    if not cursor.end:
                        continue
                    step, cursor.step = cursor.step, cursor.step + 1
                    lanes.y[i] = counts[step]
                    if exposed:
                        lanes.exposure[i] = exposure[step]
                    if k:
                        theta = coefficients_of(&parameters[cursor.series, 0])
                        lanes.log_scale[i] = linear_predictor(
                            -shift[cursor.series], &covariates[step, 0], theta, k
                        )
                    if recording:
                        write_state(&cursor.dynamics, State(lanes.m[i], lanes.v[i]), &record[step, 0])
                if k or exposed:
                    set_levels(&lanes, width)
                if process == LOGNORMAL:
                    lognormal_step(&lanes, width, poisson)
                elif poisson:
                    gamma_step(&lanes, width, True)
                else:
                    gamma_step(&lanes, width, False)


def mixture_cells(
    const int64_t[::1] offsets, const double[:, ::1] components, const double[::1] zero, int query,
    const double[:, :] asked, double[:, :] out, const int[::1] stop,
):
    """Cell i has P(0) = zero[i], and past 0 the negative binomial components offsets[i]:offsets[i + 1].

    The columns of `components` are the weight, lam, d and shift of cell.pxd.
    """
    cdef Py_ssize_t i
    cdef int j, n
    cdef const double* row
    cdef Cell cell
    _memory = allocate_cell(&cell, np.diff(offsets).max(initial=0) + LANES)
    with nogil:
        for i in range(zero.shape[0]):
            if isnan(zero[i]) or stop[0]:
                no_answer(out, i)
                continue
            clear(&cell)
            n = offsets[i + 1] - offsets[i]
            for j in range(n):
                row = &components[offsets[i] + j, 0]
                cell.weight[j], cell.lam[j], cell.d[j], cell.shift[j] = row[0], row[1], row[2], row[3]
                cell.shifted |= row[3] > 0
            add_components(&cell, n)
            cell.zero, cell.unmodified, cell.truncated = zero[i], False, False
            finish(&cell)
            answer(&cell, query, asked, out, i, &stop[0])


cdef class ChainReader:
    """A reader of `Chains` that presents one series at a time."""

    cdef const int64_t[::1] row_offsets, node_offsets, matrix_offsets
    cdef const double[:, :] parameters
    cdef const double[:, ::1] scale, omegas
    cdef const double[::1] nodes, weights, transitions
    cdef unsigned char[::1] memory
    cdef Chain* chains
    cdef int family, horizon, most_rows, most_nodes, most_series_nodes
    cdef bint scaled, varying

    def __init__(self, chains, int family, int horizon, scale, omega):
        check_family(family)
        sizes = np.diff(chains.node_offsets)
        self.row_offsets, self.node_offsets = chains.row_offsets, chains.node_offsets
        self.matrix_offsets = np.append(0, np.cumsum(sizes * sizes))
        self.parameters, self.nodes, self.weights = chains.parameters, chains.nodes, chains.weights
        self.transitions = chains.transitions
        if horizon > 1 and len(chains.transitions) != self.matrix_offsets[len(sizes)]:
            raise ValueError("the chains do not have a transition matrix for each row")
        self.family, self.horizon, self.scale, self.omegas = family, horizon, scale, omega
        self.scaled, self.varying = scale is not None, omega is not None
        self.most_rows, self.most_nodes = np.diff(chains.row_offsets).max(initial=1), sizes.max(initial=1)
        self.most_series_nodes = np.diff(chains.node_offsets[chains.row_offsets]).max(initial=1)
        self.memory = np.empty(self.most_rows * sizeof(Chain), dtype=np.uint8)
        self.chains = <Chain*>&self.memory[0]

    cdef int read(self, Py_ssize_t i, double negligible) noexcept nogil:
        """Point `chains` at the rows of series i that have some weight, and return their number."""
        cdef Py_ssize_t r, j, first
        cdef double mass
        cdef int count = 0
        cdef Chain* chain
        for r in range(self.row_offsets[i], self.row_offsets[i + 1]):
            chain, first = self.chains + count, self.node_offsets[r]
            chain.n, chain.horizon, chain.family = self.node_offsets[r + 1] - first, self.horizon, self.family
            chain.omega, chain.a = self.parameters[r, <int>OMEGA], self.parameters[r, <int>A]
            mass = 0
            for j in range(chain.n):
                mass += self.weights[first + j]
            if isnan(chain.omega + chain.a + mass + (self.scale[i, 0] if self.scaled else 0)):
                return 0
            if fabs(mass) <= negligible:
                continue
            chain.start, chain.nodes, chain.copula = &self.weights[first], &self.nodes[first], NULL
            chain.matrix = &self.transitions[self.matrix_offsets[r]] if self.horizon > 1 else NULL
            chain.scale = &self.scale[i, 0] if self.scaled else NULL
            chain.omegas = &self.omegas[i, 0] if self.varying else NULL
            count += 1
        return count


cdef inline void make_chain_cell(
    Cell* cell, const Chain* rows, int n_rows, int t, double* weights, double* spare,
) noexcept nogil:
    """Bring `weights`, which hold the rows end to end, on to step t, and make that step's cell."""
    cdef const Chain* row
    cdef double* own = weights
    cdef double mass = 0
    cdef Dispersion dispersion
    cdef int r, j
    for r in range(n_rows):
        row = rows + r
        if t:
            move_weights(row.matrix, row.n, own, spare)
        memcpy(own, <const double*>spare if t else row.start, row.n * sizeof(double))
        for j in range(row.n):
            mass += own[j]
        own += row.n
    clear(cell)
    for r in range(n_rows):
        row = rows + r
        for j in range(row.n):
            weights[j] *= 1 / mass
            cell.weight[cell.n + j] = weights[j]
        weights += row.n
        intensities(row, t, cell.lam + cell.n)
        note_omega(cell, omega_at(row, t), can_be_off(row))
        set_family(cell, row.a, row.family)
        dispersion = rough_dispersion(row.a, row.family)
        add_nodes(cell, row.n, omega_at(row, t), dispersion.d0, dispersion.d1)
    finish(cell)


def chain_cells(
    chains, int family, int horizon, scale, omega, int query, const double[:, :] asked, double[:, :] out,
    const int[::1] stop,
):
    """Each intensity is a mixture of chains. `scale` and `omega` are None, or series by steps."""
    cdef ChainReader rows = ChainReader(chains, family, horizon, scale, omega)
    cdef double[::1] weights = np.empty(rows.most_series_nodes), spare = np.empty(rows.most_nodes)
    cdef Py_ssize_t i
    cdef int t, n_rows
    cdef Cell cell
    _memory = allocate_cell(&cell, rows.most_series_nodes + LANES * rows.most_rows)
    with nogil:
        for i in range(rows.row_offsets.shape[0] - 1):
            n_rows = rows.read(i, 0)
            for t in range(horizon):
                if n_rows == 0 or stop[0]:
                    no_answer(out, i * horizon + t)
                else:
                    make_chain_cell(&cell, rows.chains, n_rows, t, &weights[0], &spare[0])
                    answer(&cell, query, asked, out, i * horizon + t, &stop[0])


def chain_totals(
    chains, int family, int horizon, scale, omega, int query, const double[:, :] asked, double[:, :] out,
    const int[::1] stop,
):
    cdef ChainReader rows = ChainReader(chains, family, horizon, scale, omega)
    cdef double[::1] memory = np.empty(work_size(rows.most_nodes))
    cdef Work work = lay_out_work(&memory[0], rows.most_nodes, &stop[0])
    cdef Py_ssize_t i
    cdef int n_rows
    cdef Cell cell
    _memory = allocate_cell(&cell, BINS * rows.most_rows)
    with nogil:
        for i in range(rows.row_offsets.shape[0] - 1):
            n_rows = rows.read(i, 1e-10)
            if n_rows == 0 or stop[0]:
                no_answer(out, i)
            else:
                answer_total(&cell, rows.chains, n_rows, &work, query, asked, out, i)
