"""The exact filter over rows. A row is a series with parameters; a pooled series is several rows."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from zmscd._core.blocks cimport row_width
from zmscd._core.codes cimport INACCURATE, MU, OMEGA
from zmscd._core.exact.accuracy cimport settle, use_grade
from zmscd._core.exact.backward cimport forward_backward
from zmscd._core.exact.buffer cimport Buffer, claim
from zmscd._core.exact.chain cimport first_weights, matrix_cost, row_from, set_process
from zmscd._core.exact.climb cimport SOLVER_VECTORS, Solver, attach
from zmscd._core.exact.curvature cimport observed_information
from zmscd._core.exact.forward cimport (
    Filter, Outputs, Window, forward, free_filter, new_filter, segment_length,
)
from zmscd._core.exact.maximum cimport maximise
from zmscd._core.exact.series cimport Series
from zmscd._core.families.dispatch cimport check_family
from zmscd._core.processes.stationary cimport check_process


# Fresh pages cost more than a short series' fit, so a few workspaces are kept. The GIL guards the list.
cdef Filter* spare_filters[8]
cdef int n_spare = 0


cdef Filter* borrow_filter() noexcept:
    global n_spare
    if n_spare == 0:
        return new_filter()
    n_spare -= 1
    return spare_filters[n_spare]


cdef void give_back(Filter* f) noexcept:
    global n_spare
    if n_spare == 8 or f.out_of_memory or f.most_nodes > 256 or f.checkpoint_room > 100000:
        free_filter(f)
    else:
        spare_filters[n_spare] = f
        n_spare += 1


cdef object take(Buffer* buffer):
    """Return the buffer's numbers as an array, and empty it."""
    values = np.empty(buffer.size)
    cdef double[::1] view = values
    if buffer.size:
        memcpy(&view[0], buffer.values, buffer.size * sizeof(double))
    buffer.size = 0
    return values


cdef class ExactFilter:
    """The workspace of one call. It filters the rows of a `Mixtures`, each on the counts of its series."""

    cdef Filter* f
    cdef Solver solver
    cdef double* room
    cdef Buffer nodes, weights, matrices
    cdef readonly double work  # that `score` has done, in the unit of `matrix_cost`
    cdef double accuracy
    cdef int k
    cdef bint has_exposure, has_omega
    cdef const int[::1] stop
    cdef const double[::1] counts, log_exposure, omega, u_before, w_before
    cdef const double[:, ::1] covariates, zero_covariates, parameters, switches
    cdef const int64_t[::1] offsets, series, before
    cdef int64_t[::1] ends
    cdef Py_ssize_t n_rows

    def __cinit__(
        self, int process, int family, double accuracy, mixtures, counts, offsets, log_exposure, covariates,
        omega, zero_covariates, stop,
    ):
        cdef size_t k
        check_process(process)
        check_family(family)
        self.parameters, self.switches, self.series = mixtures.parameters, mixtures.switches, mixtures.series
        self.before, self.u_before, self.w_before = mixtures.node_offsets, mixtures.nodes, mixtures.weights
        self.counts, self.offsets, self.accuracy, self.stop = counts, offsets, accuracy, stop
        self.log_exposure, self.omega, self.n_rows = log_exposure, omega, len(self.series)
        self.has_exposure, self.has_omega = log_exposure is not None, omega is not None
        self.covariates = np.empty((len(counts), 0)) if covariates is None else covariates
        self.zero_covariates = np.empty((len(counts), 0)) if zero_covariates is None else zero_covariates
        self.k = row_width(self.covariates.shape[1] + self.zero_covariates.shape[1])
        if self.parameters.shape[0] != self.n_rows or self.parameters.shape[1] < self.k:
            raise ValueError("The parameters do not match the series and covariates.")
        self.ends, k = np.zeros(self.n_rows + 1, dtype=np.int64), self.k + 2
        self.f, self.room = borrow_filter(), <double*>malloc(k * (SOLVER_VECTORS + 3 * k) * sizeof(double))
        if self.f == NULL or self.room == NULL:
            raise MemoryError()
        self.f.process, self.f.family, self.f.stop = process, family, &self.stop[0]
        attach(&self.solver, self.k, self.room)

    def __dealloc__(self):
        if self.f != NULL:
            give_back(self.f)
        free(self.room)
        free(self.nodes.values)
        free(self.weights.values)
        free(self.matrices.values)

    cdef bint select(self, Py_ssize_t row) noexcept nogil:
        """Point the filter at a row, and say whether to go on."""
        cdef Series* series = &self.f.series
        cdef int64_t start = self.offsets[self.series[row]], first = self.before[row]
        series.n = self.offsets[self.series[row] + 1] - start
        series.k, series.k_zero = self.covariates.shape[1], self.zero_covariates.shape[1]
        series.y = &self.counts[start] if series.n else NULL
        series.log_exposure = &self.log_exposure[start] if series.n and self.has_exposure else NULL
        series.X = &self.covariates[start, 0] if series.n and series.k else NULL
        series.omega = &self.omega[start] if series.n and self.has_omega else NULL
        series.Z = &self.zero_covariates[start, 0] if series.n and series.k_zero else NULL
        series.n_before = self.before[row + 1] - first
        series.u_before = &self.u_before[first] if series.n_before else NULL
        series.w_before = &self.w_before[first] if series.n_before else NULL
        series.coming_scale = 0
        self.f.theta, self.f.switch = &self.parameters[row, 0], &self.switches[row, 0]
        self.f.outputs = Outputs(NULL, NULL, NULL, NULL)
        return not (self.stop[0] or self.f.out_of_memory)

    cdef double* room_in(self, Buffer* buffer, int64_t size) noexcept nogil:
        cdef double* room = claim(buffer, size)
        self.f.out_of_memory |= room == NULL
        return room

    cdef void keep_weights(self, Py_ssize_t row, const double* kept, Window window) noexcept nogil:
        cdef double* nodes = self.room_in(&self.nodes, window.last - window.first)
        cdef double* weights = self.room_in(&self.weights, window.last - window.first)
        cdef int j
        for j in range(0 if self.f.out_of_memory else window.last - window.first):
            nodes[j] = self.f.theta[<int>MU] * self.f.chain.z[window.first + j]
            weights[j] = kept[window.first + j]
        self.ends[row + 1] = self.nodes.size

    cdef void keep_last_weights(self, Py_ssize_t row) noexcept nogil:
        cdef int last = (self.f.series.n - 1) % segment_length(self.f)
        if not self.stop[0]:
            self.keep_weights(row, self.f.alpha + last * self.f.chain.size, self.f.windows[last])

    cdef void keep_old_weights(self, Py_ssize_t row) noexcept nogil:
        cdef int64_t size = self.f.series.n_before
        cdef double* nodes = self.room_in(&self.nodes, size)
        cdef double* weights = self.room_in(&self.weights, size)
        if size and not self.f.out_of_memory:
            memcpy(nodes, self.f.series.u_before, size * sizeof(double))
            memcpy(weights, self.f.series.w_before, size * sizeof(double))
        self.ends[row + 1] = self.nodes.size

    cdef object kept(self):
        if self.f.out_of_memory:
            raise MemoryError()
        if self.stop[0]:
            raise InterruptedError()
        return np.asarray(self.ends), take(&self.nodes), take(&self.weights)

    def fit(self, const double[:, ::1] held):
        """Maximise each row's likelihood from its parameters."""
        cdef double[:, ::1] estimates = np.empty((self.n_rows, self.k))
        cdef double[::1] loglik = np.empty(self.n_rows)
        cdef int[::1] flags = np.zeros(self.n_rows, dtype=np.intc), n_iter = np.zeros_like(flags)
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.n_rows):
                if not self.select(row):
                    break
                flags[row] = maximise(&self.solver, self.f, self.f.theta, &held[row, 0], self.accuracy)
                loglik[row], n_iter[row] = self.solver.loglik, self.solver.n_iter
                memcpy(&estimates[row, 0], self.solver.theta, self.k * sizeof(double))
                self.keep_last_weights(row)
        return np.asarray(estimates), np.asarray(loglik), np.asarray(flags), np.asarray(n_iter), self.kept()

    def run(self, const int64_t[::1] step_offsets=None, const int64_t[::1] grades=None):
        """Filter each row, at its grade or to the accuracy asked for, with a record of steps on request."""
        cdef bint recording = step_offsets is not None, graded = grades is not None
        cdef double[:, ::1] steps = np.empty((step_offsets[self.n_rows] if recording else 0, 4))
        cdef double[::1] loglik = np.zeros(self.n_rows)
        cdef int[::1] flags = np.zeros(self.n_rows, dtype=np.intc)
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.n_rows):
                if not self.select(row):
                    break
                if self.f.series.n == 0:
                    self.keep_old_weights(row)
                    continue
                if recording:
                    self.f.outputs.steps = &steps[step_offsets[row], 0]
                if graded:
                    use_grade(self.f, grades[row])
                    loglik[row] = forward(self.f, NULL)
                elif not settle(self.f, self.accuracy, &loglik[row]):
                    flags[row] = INACCURATE
                if recording and self.f.grade < 1 + kink_grades(self.f.theta):
                    # A single count's probability is read from the grid that its forecast has.
                    use_grade(self.f, 1 + kink_grades(self.f.theta))
                    forward(self.f, NULL)
                if self.f.impossible:
                    loglik[row] = -INFINITY
                self.keep_last_weights(row)
        return np.asarray(loglik), np.asarray(flags), np.asarray(steps), self.kept()

    def score(self, const unsigned char[::1] wanted, int grade):
        """Return each row's log-likelihood from a stationary start, its gradient, and that by the switch."""
        cdef double[::1] loglik = np.zeros(self.n_rows)
        cdef double[:, ::1] gradient = np.zeros((self.n_rows, self.k + 2))
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.n_rows):
                if self.select(row) and self.f.series.n:
                    use_grade(self.f, grade)
                    loglik[row] = forward_backward(self.f, <const char*>&wanted[0], &gradient[row, 0])
                    self.work += matrix_cost(&self.f.chain) + 0.15 * self.f.series.n * self.f.chain.size
        self.kept()
        return np.asarray(loglik), *np.hsplit(gradient, [self.k])

    def information(self, const unsigned char[:, ::1] wanted):
        """Return each row's observed information, 0 in the columns that are not wanted."""
        cdef double[:, :, ::1] information = np.zeros((self.n_rows, self.k, self.k))
        cdef double loglik
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.n_rows):
                if self.select(row) and self.f.series.n:
                    memcpy(self.solver.theta, self.f.theta, self.k * sizeof(double))
                    memcpy(self.solver.free, &wanted[row, 0], self.k)
                    self.f.theta = self.solver.theta
                    settle(self.f, self.accuracy, &loglik)
                    observed_information(&self.solver, self.f, &information[row, 0, 0])
        self.kept()
        return np.asarray(information)

    def trace(self, bint smooth, int least_grade, double[:, ::1] record=None):
        """Return each row's nodes, and matrices of steps by nodes: predicted, or filtered and smoothed.

        `record` takes what `run` records, for each step of each row in turn.
        """
        cdef bint recording = record is not None
        cdef int64_t done = 0
        cdef double loglik
        cdef double* room
        cdef int64_t cells
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.n_rows):
                self.ends[row + 1] = self.nodes.size
                if not self.select(row) or self.f.series.n == 0:
                    continue
                settle(self.f, self.accuracy, &loglik)
                use_grade(self.f, max(self.f.grade, least_grade + kink_grades(self.f.theta)))
                if recording:
                    self.f.outputs.steps = &record[done, 0]
                    done += self.f.series.n
                cells = self.f.series.n * self.f.chain.size
                room = self.room_in(&self.matrices, (1 + smooth) * cells)
                if room != NULL and smooth:
                    self.f.outputs.filtered, self.f.outputs.smoothed = room, room + cells
                    forward_backward(self.f, NULL, NULL)
                elif room != NULL:
                    self.f.outputs.predicted = room
                    forward(self.f, NULL)
                self.keep_weights(row, self.f.predicted, Window(0, self.f.chain.size))
        return *self.kept()[:2], take(&self.matrices)

    def look_ahead(self, const double[::1] largest_scale, bint transitions, int grade, int deflated_grade):
        """Return each row's weights at the first coming step, and its matrix of transitions on request."""
        cdef double* T
        cdef int i, size
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.n_rows):
                if not self.select(row):
                    break
                self.f.series.coming_scale = largest_scale[row]
                use_grade(self.f, deflated_grade if kink_grades(self.f.theta) else grade)
                size = self.f.chain.size
                set_process(&self.f.chain, self.f.process, self.f.theta, self.f.switch)
                first_weights(&self.f.chain, &self.f.series, self.f.theta, self.f.predicted)
                normalise(self.f.predicted, size)
                self.keep_weights(row, self.f.predicted, Window(0, size))
                T = self.room_in(&self.matrices, size * size if transitions else 0)
                for i in range(size if transitions and T != NULL else 0):
                    row_from(&self.f.chain, self.f.chain.z[i], T + i * size)
                    normalise(T + i * size, size)
        return *self.kept(), take(&self.matrices)


cdef inline int kink_grades(const double* theta) noexcept nogil:
    """A forecast sums over the nodes as they are, so the kink of deflation needs more of them."""
    return 3 if -INFINITY < theta[<int>OMEGA] < 0 else 0


cdef inline void normalise(double* weights, int size) noexcept nogil:
    cdef double total = 0
    cdef int j
    for j in range(size):
        total += weights[j]
    for j in range(size):
        weights[j] = weights[j] / total if total > 0 else 1. / size
