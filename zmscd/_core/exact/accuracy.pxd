# Grids come in grades. A result stands when the grade before it gave nearly the same log-likelihood.
from libc.math cimport INFINITY, fabs, fmax

from zmscd._core.codes cimport RHO
from zmscd._core.exact.chain cimport place_nodes
from zmscd._core.exact.forward cimport Filter, forward
from zmscd._core.exact.layout cimport choose_layout
from zmscd._core.math.grid cimport Layout
from zmscd._core.processes.table cimport transition_of

cdef enum:
    TOP_GRADE = 9


cdef inline void use_layout(Filter* f, const Layout* layout) noexcept nogil:
    # Deposits are inexact next to a grid's ends, so they get a margin.
    place_nodes(&f.chain, layout, 0 if layout.sampled else 2, f.switch[0] > 0)
    f.most_nodes = max(f.most_nodes, f.chain.size)


cdef inline void use_grade(Filter* f, int grade) noexcept nogil:
    cdef Layout layout = choose_layout(f.process, f.family, f.theta, &f.series, grade)
    f.grade = grade
    use_layout(f, &layout)


cdef inline double allowed_error(const Filter* f, double accuracy) noexcept nogil:
    """`accuracy` holds per thousand steps."""
    return accuracy * fmax(1, f.series.n / 1000.)


cdef inline bint settle(Filter* f, double accuracy, double* loglik) noexcept nogil:
    """Filter on finer grids until they agree, and say whether they did.

    Where atoms are deposited, the error falls slowly enough for two grades to agree by chance, so a third
    must be near them.
    """
    cdef double before, change, earlier_change = INFINITY, allowed = allowed_error(f, accuracy)
    cdef bint has_atom = transition_of(f.process).has_atom and f.theta[<int>RHO] > 0.7
    cdef int grade
    use_grade(f, 0)
    f.last_change = 0
    loglik[0] = forward(f, NULL)
    for grade in range(1, TOP_GRADE + 1):
        if f.chain.grid.thinning < 1 or f.stop[0]:
            break
        before = loglik[0]
        use_grade(f, grade)
        loglik[0] = forward(f, NULL)
        f.last_change = change = fabs(loglik[0] - before)
        if change <= allowed and not f.rough and (earlier_change <= 5 * allowed or not has_atom):
            return True
        if f.rough and grade >= 4:
            break
        earlier_change = change
    return False
