"""Scans of id, time and count columns.

Each ``*_runs`` function writes the first row of every run of equal ids to ``starts`` and returns their
number, or -1 if ``starts`` is too short.
"""

from cpython.object cimport PyObject
from libc.math cimport fabs
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy


# Declared on bare pointers, so that no reference is counted.
cdef extern from "Python.h":
    bint PyUnicode_CheckExact(PyObject*)
    Py_ssize_t PyUnicode_GET_LENGTH(PyObject*)
    int PyUnicode_KIND(PyObject*)
    void* PyUnicode_DATA(PyObject*)

ctypedef fused key_t:
    int8_t
    int16_t
    int32_t
    int64_t

ctypedef fused index_t:
    int32_t
    int64_t

ctypedef fused real_t:
    float
    double

cdef enum:
    BLOCK = 16  # rows compared at once, since most rows repeat the id before them


cdef Py_ssize_t next_change(const key_t* keys, Py_ssize_t row, Py_ssize_t n) noexcept nogil:
    """Return the first row after ``row`` with another key, or n."""
    cdef key_t key = keys[row], differences
    cdef int j
    row += 1
    while row + BLOCK <= n:
        differences = 0
        for j in range(BLOCK):
            differences |= keys[row + j] ^ key
        if differences:
            break
        row += BLOCK
    while row < n and keys[row] == key:
        row += 1
    return row


def key_runs(const key_t[::1] keys, int64_t[::1] starts):
    cdef Py_ssize_t n = keys.shape[0], row = 0, found = 0
    with nogil:
        while row < n and found < starts.shape[0]:
            starts[found] = row
            found += 1
            row = next_change(&keys[0], row, n)
    return found if row == n else -1


cdef inline bint repeats(const index_t* ends, const uint8_t* text, int rows) noexcept nogil:
    """Tell whether the next ``rows`` strings equal the first: same sizes, and bytes with that period."""
    cdef index_t size = ends[1] - ends[0], differences = 0
    cdef int j
    for j in range(1, rows + 1):
        differences |= (ends[j + 1] - ends[j]) ^ size
    return differences == 0 and memcmp(text + ends[0], text + ends[1], <size_t>size * rows) == 0


def text_runs(const index_t[::1] ends, const uint8_t[::1] text, int64_t[::1] starts):
    """String i is ``text[ends[i]:ends[i + 1]]``, as Arrow lays it out."""
    cdef Py_ssize_t n = ends.shape[0] - 1, row = 0, found = 0
    with nogil:
        while row < n and found < starts.shape[0]:
            starts[found] = row
            found += 1
            while row + BLOCK < n and repeats(&ends[row], &text[0], BLOCK):
                row += BLOCK
            while row + 1 < n and repeats(&ends[row], &text[0], 1):
                row += 1
            row += 1
    return found if row == n else -1


def object_runs(keys, int64_t[::1] starts):
    """Only strings are compared by value, so two neighbouring runs of other objects may be equal."""
    if keys.dtype != object or keys.ndim != 1 or not keys.flags.c_contiguous:
        raise TypeError("a contiguous 1-D array of objects is needed")
    # A memoryview of objects would count references at every row.
    cdef PyObject** items = <PyObject**><size_t>keys.ctypes.data
    cdef Py_ssize_t n = len(keys), row = 0, found = 0
    while row < n and found < starts.shape[0]:
        if row == 0 or not same_text(items[row - 1], items[row]):
            starts[found] = row
            found += 1
        row += 1
        if sizeof(void*) == sizeof(int64_t) and row < n and items[row] == items[row - 1]:
            row = next_change(<const int64_t*>items, row, n)
    return found if row == n else -1


cdef inline bint same_text(PyObject* a, PyObject* b) noexcept:
    return (
        PyUnicode_CheckExact(a)
        and PyUnicode_CheckExact(b)
        and PyUnicode_GET_LENGTH(a) == PyUnicode_GET_LENGTH(b)
        and PyUnicode_KIND(a) == PyUnicode_KIND(b)
        and memcmp(PyUnicode_DATA(a), PyUnicode_DATA(b), PyUnicode_GET_LENGTH(a) * PyUnicode_KIND(a)) == 0
    )


def evenly_spaced(const index_t[::1] times, const int64_t[::1] offsets, int64_t step):
    """Tell whether every row of a run comes ``step`` after the row before it."""
    cdef Py_ssize_t run, row
    cdef uint64_t differences = 0
    with nogil:
        for run in range(offsets.shape[0] - 1):
            for row in range(offsets[run] + 1, offsets[run + 1]):
                differences |= (<uint64_t>times[row] - <uint64_t>times[row - 1]) ^ <uint64_t>step
            if differences:
                break
    return differences == 0


def follow_grid(
    const index_t[::1] times, const int64_t[::1] offsets, const int64_t[::1] grid, const int64_t[::1] places
):
    """Tell whether the times of run i are those of ``grid`` from ``places[i]`` on."""
    cdef Py_ssize_t run, row, shift
    cdef int64_t differences = 0
    with nogil:
        for run in range(offsets.shape[0] - 1):
            shift = places[run] - offsets[run]
            differences |= places[run] < 0 or offsets[run + 1] + shift > grid.shape[0]
            if differences:
                break
            for row in range(offsets[run], offsets[run + 1]):
                differences |= times[row] ^ grid[row + shift]
    return differences == 0


def plain_counts(const real_t[::1] values):
    """Tell whether every value is NaN or a whole number from 0 to 2**52."""
    cdef double big = 2.0 ** 52  # adding it rounds to a whole number
    cdef double value, error
    cdef double worst[BLOCK]
    cdef double largest[BLOCK]
    cdef Py_ssize_t n = values.shape[0], block, j
    with nogil:
        for j in range(BLOCK):
            worst[j] = largest[j] = 0
        for block in range((n + BLOCK - 1) // BLOCK):
            # Maxima by lane vectorise without fast-math, and pass over NaN.
            for j in range(min(<Py_ssize_t>BLOCK, n - block * BLOCK)):
                value = values[block * BLOCK + j]
                error = fabs((value + big) - big - fabs(value))
                worst[j] = error if error > worst[j] else worst[j]
                largest[j] = value if value > largest[j] else largest[j]
    return max(worst) == 0 and max(largest) <= big


def copy_runs(
    const uint8_t[::1] source, const int64_t[::1] starts, const int64_t[::1] sizes, uint8_t[::1] target
):
    """Copy the runs of bytes ``[start, start + size)`` end to end."""
    cdef Py_ssize_t run, filled = 0
    with nogil:
        for run in range(starts.shape[0]):
            memcpy(&target[filled], &source[starts[run]], sizes[run])
            filled += sizes[run]
