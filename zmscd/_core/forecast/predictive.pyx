"""Answer a query about the cells of a forecast, or about their totals over the horizon.

`asked` and `out` have a row for each cell and a column for each question. A series without a fit gives NaN.
"""

import numpy as np

from libc.math cimport NAN, fabs, isfinite, isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from zmscd._core.codes cimport A, MEAN, OMEGA, VARIANCE
from zmscd._core.forecast.cell cimport (
    Cell, add_components, add_nodes, cell_size, clear, finish, lay_out_cell, note_omega,
)
from zmscd._core.forecast.chain cimport Chain, Copula, can_be_off, intensities, move_weights, open_copula
from zmscd._core.forecast.gamma_cell cimport GAMMA_CAPACITY, gamma_moments, make_gamma_cell
from zmscd._core.forecast.queries cimport answer
from zmscd._core.forecast.total cimport BINS, Work, lay_out_work, make_total, work_size
from zmscd._core.families.marginal cimport saturation_point
from zmscd._core.math.simd cimport LANES


cdef inline void no_answer(double[:, :] out, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(out.shape[1]):
        out[i, j] = NAN


cdef object allocate_cell(Cell* cell, Py_ssize_t capacity):
    """Return the memory, which must outlive the cell."""
    cdef double[::1] memory = np.empty(cell_size(capacity))
    lay_out_cell(cell, &memory[0], capacity)
    return memory


def propagate(
    const double[:] mu, const double[:] sigma2, const double[:] rho, const double[:] last_mean,
    const double[:] last_variance, const double[:, :] scale, double[:, ::1] mean, double[:, ::1] variance,
):
    """Carry the moments of u at the last step on to the intensities s·u of the coming steps."""
    cdef Py_ssize_t i, t
    cdef double m, v, s
    with nogil:
        for i in range(mean.shape[0]):
            m, v = last_mean[i], last_variance[i]
            for t in range(mean.shape[1]):
                m = rho[i] * m + (1 - rho[i]) * mu[i]
                v = rho[i] * rho[i] * v + (1 - rho[i] * rho[i]) * sigma2[i]
                s = scale[i, t]
                mean[i, t] = 1e-100 if s * m < 1e-100 else s * m
                variance[i, t] = 0 if v < 0 else s * s * v


def gamma_cells(
    const double[:] omega, const double[:] a, int c, const double[:, ::1] mean, const double[:, ::1] variance,
    int query, const double[:, :] asked, double[:, :] out, const int[::1] stop,
):
    """Each intensity is gamma, with the given mean and variance."""
    cdef Py_ssize_t i, t, horizon = mean.shape[1]
    cdef double kink
    cdef Cell cell
    _memory = allocate_cell(&cell, GAMMA_CAPACITY)
    with nogil:
        for i in range(mean.shape[0]):
            kink = saturation_point(omega[i], a[i], c) if omega[i] < 0 else 0
            for t in range(horizon):
                if isnan(omega[i]) or not isfinite(a[i] + mean[i, t] + variance[i, t]) or stop[0]:
                    no_answer(out, i * horizon + t)
                elif query == MEAN or query == VARIANCE:
                    gamma_moments(&cell, mean[i, t], variance[i, t], omega[i], kink, a[i], c)
                    out[i * horizon + t, 0] = cell.mean if query == MEAN else cell.variance
                else:
                    make_gamma_cell(&cell, mean[i, t], variance[i, t], omega[i], kink, a[i], c)
                    answer(&cell, query, asked, out, i * horizon + t, &stop[0])


def gamma_totals(
    const double[:] omega, const double[:] a, int c, const double[:, ::1] mean, const double[:, ::1] variance,
    const double[:, ::1] r, table, int query, const double[:, :] asked, double[:, :] out, const int[::1] stop,
):
    """A Gaussian copula with correlations r joins the gamma intensities; `table` has their quantiles."""
    cdef const double[:, ::1] log_quantiles = table.log_quantiles
    cdef Py_ssize_t i, t, n = log_quantiles.shape[1]
    cdef double[::1] memory = np.zeros(work_size(n))
    cdef double[::1] weights = np.empty(n + LANES), matrix = np.empty(n * n + LANES)
    cdef Work work = lay_out_work(&memory[0], n, &stop[0])
    cdef double check
    cdef Copula copula
    cdef Chain chain
    cdef Cell cell
    _memory = allocate_cell(&cell, BINS)
    copula.log_quantiles, copula.n_shapes, copula.n_z = &log_quantiles[0, 0], log_quantiles.shape[0], n
    copula.first_log_p, copula.log_p_step = table.log_p[0], table.log_p[1] - table.log_p[0]
    copula.first_z, copula.z_step = table.z[0], table.z[1] - table.z[0]
    copula.weights, copula.matrix = &weights[0], &matrix[0]
    chain.copula, chain.horizon, chain.c = &copula, mean.shape[1], c
    with nogil:
        for i in range(mean.shape[0]):
            check = a[i]
            for t in range(chain.horizon):
                check += mean[i, t] + variance[i, t]
            if isnan(omega[i]) or not isfinite(check) or stop[0]:
                no_answer(out, i)
                continue
            chain.omega, chain.a = omega[i], a[i]
            copula.mean, copula.variance, copula.r = &mean[i, 0], &variance[i, 0], &r[i, 0]
            open_copula(&chain)
            make_total(&cell, &chain, 1, &work, query == VARIANCE)
            answer(&cell, query, asked, out, i, &stop[0])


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


cdef class Rows:
    """A reader of `Chains` that presents one series at a time."""

    cdef const int64_t[::1] row_offsets, node_offsets, matrix_offsets
    cdef const double[:, :] parameters
    cdef const double[:, ::1] scale
    cdef const double[::1] nodes, weights, transitions
    cdef unsigned char[::1] memory
    cdef Chain* chains
    cdef int c, horizon, most_rows, most_nodes, most_series_nodes
    cdef bint scaled

    def __init__(self, chains, int c, int horizon, scale):
        sizes = np.diff(chains.node_offsets)
        self.row_offsets, self.node_offsets = chains.row_offsets, chains.node_offsets
        self.matrix_offsets = np.append(0, np.cumsum(sizes * sizes))
        self.parameters, self.nodes, self.weights = chains.parameters, chains.nodes, chains.weights
        self.transitions = chains.transitions
        if horizon > 1 and len(chains.transitions) != self.matrix_offsets[len(sizes)]:
            raise ValueError("the chains do not have a transition matrix for each row")
        self.c, self.horizon, self.scaled = c, horizon, scale is not None
        self.scale = scale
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
            chain.n, chain.horizon, chain.c = self.node_offsets[r + 1] - first, self.horizon, self.c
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
            count += 1
        return count


cdef inline void make_chain_cell(
    Cell* cell, const Chain* rows, int n_rows, int t, double* weights, double* spare,
) noexcept nogil:
    """Bring `weights`, which hold the rows end to end, on to step t, and make that step's cell."""
    cdef const Chain* row
    cdef double* own = weights
    cdef double mass = 0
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
        note_omega(cell, row.omega, can_be_off(row))
        add_nodes(cell, row.n, row.omega, 0 if row.c else row.a, row.a if row.c else 0)
    finish(cell)


def chain_cells(
    chains, int c, int horizon, scale, int query, const double[:, :] asked, double[:, :] out,
    const int[::1] stop,
):
    """Each intensity has the law of a mixture of chains at that step."""
    cdef Rows rows = Rows(chains, c, horizon, scale)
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
    chains, int c, int horizon, scale, int query, const double[:, :] asked, double[:, :] out,
    const int[::1] stop,
):
    cdef Rows rows = Rows(chains, c, horizon, scale)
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
                make_total(&cell, rows.chains, n_rows, &work, query == VARIANCE)
                answer(&cell, query, asked, out, i, &stop[0])
