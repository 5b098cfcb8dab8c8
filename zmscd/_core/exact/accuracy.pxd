# Lattices come in grades. A result stands when the grade before it gave nearly the same log-likelihood.
from libc.math cimport fabs, fmax

from zmscd._core.exact.chain cimport place_nodes
from zmscd._core.exact.forward cimport Filter, forward
from zmscd._core.exact.lattice cimport Layout
from zmscd._core.exact.layout cimport choose_layout

cdef enum:
    TOP_GRADE = 9


cdef inline void use_layout(Filter* f, const Layout* layout) noexcept nogil:
    # Deposits are inexact next to a lattice's ends, so they get a margin.
    place_nodes(&f.chain, layout, 0 if layout.sampled else 2, f.switch[0] > 0)
    f.most_nodes = max(f.most_nodes, f.chain.size)


cdef inline void use_grade(Filter* f, int grade) noexcept nogil:
    cdef Layout layout = choose_layout(f.process, f.c, f.theta, &f.series, grade)
    f.grade = grade
    use_layout(f, &layout)


cdef inline double allowed_change(const Filter* f, double accuracy) noexcept nogil:
    """`accuracy` holds per thousand steps. A grade has under half the error of the one before, mostly a tenth."""
    return 2 * accuracy * fmax(1, f.series.n / 1000.)


cdef inline bint settle(Filter* f, double accuracy, double* loglik) noexcept nogil:
    """Filter on finer lattices until two agree, and say whether they did."""
    cdef double before
    cdef int grade
    use_grade(f, 0)
    loglik[0] = forward(f, NULL)
    for grade in range(1, TOP_GRADE + 1):
        if f.chain.lattice.thinning < 1 or f.stop[0]:
            break
        before = loglik[0]
        use_grade(f, grade)
        loglik[0] = forward(f, NULL)
        if fabs(loglik[0] - before) <= 0.5 * allowed_change(f, accuracy) and not f.rough:
            return True
        if f.rough and grade >= 4:
            break
    return False
