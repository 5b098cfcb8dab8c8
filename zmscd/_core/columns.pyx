"""Scans of id, time and count columns.

Each ``*_runs`` function writes the first row of every run of equal ids to ``starts`` and returns their
number, or -1 if ``starts`` is too short. Each ``*_codes`` function serves ids that change too often for that:
it numbers the ids as they first appear, writes each row's number to ``codes``, and returns the first rows.
"""

from cpython.object cimport PyObject
from libc.math cimport fabs
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

import numpy as np


# Declared on bare pointers, so that no reference is counted.
cdef extern from "Python.h" nogil:
    bint PyUnicode_CheckExact(PyObject*)
    Py_ssize_t PyUnicode_GET_LENGTH(PyObject*)
    int PyUnicode_Compare(PyObject*, PyObject*)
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

# Columns of ids as bare memory, so that one function can number the rows of any of them.
cdef struct Keys:
    const int64_t* keys

cdef struct Texts:
    const int64_t* ends
    const uint8_t* text

cdef struct Objects:
    PyObject** items

ctypedef fused ids_t:
    Keys
    Texts
    Objects

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15  # 2**64 over the golden ratio: multiplying by it mixes bits upwards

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
    cdef PyObject** items = items_of(keys)
    cdef Py_ssize_t n = len(keys), row = 0, found = 0
    while row < n and found < starts.shape[0]:
        if row == 0 or not same_text(items[row - 1], items[row]):
            starts[found] = row
            found += 1
        row += 1
        if sizeof(void*) == sizeof(int64_t) and row < n and items[row] == items[row - 1]:
            row = next_change(<const int64_t*>items, row, n)
    return found if row == n else -1


def texts_ascend(keys):
    """Tell whether all the objects are strings, each of which sorts after the one before it."""
    cdef PyObject** items = items_of(keys)
    cdef Py_ssize_t row
    for row in range(len(keys)):
        if not PyUnicode_CheckExact(items[row]) or row and PyUnicode_Compare(items[row - 1], items[row]) >= 0:
            return False
    return True


cdef PyObject** items_of(keys) except NULL:
    """A memoryview of objects would count references at every row."""
    if keys.dtype != object or keys.ndim != 1 or not keys.flags.c_contiguous:
        raise TypeError("a contiguous 1-D array of objects is needed")
    return <PyObject**><size_t>keys.ctypes.data


cdef inline bint same_text(PyObject* a, PyObject* b) noexcept nogil:
    return (
        PyUnicode_CheckExact(a)
        and PyUnicode_CheckExact(b)
        and PyUnicode_GET_LENGTH(a) == PyUnicode_GET_LENGTH(b)
        and PyUnicode_KIND(a) == PyUnicode_KIND(b)
        and memcmp(PyUnicode_DATA(a), PyUnicode_DATA(b), PyUnicode_GET_LENGTH(a) * PyUnicode_KIND(a)) == 0
    )


cdef inline uint64_t word_at(const uint8_t* data) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, data, 8)
    return word


cdef inline uint64_t last_word(const uint8_t* data, Py_ssize_t size) noexcept nogil:
    """Return fewer than 8 bytes as one word."""
    cdef uint64_t word = 0
    cdef uint32_t low, high
    cdef Py_ssize_t j
    if size >= 4:  # the two halves may overlap
        memcpy(&low, data, 4)
        memcpy(&high, data + size - 4, 4)
        return low | (<uint64_t>high << 32)
    for j in range(size):
        word |= <uint64_t>data[j] << (8 * j)
    return word


cdef inline uint64_t hash_bytes(const uint8_t* data, Py_ssize_t size) noexcept nogil:
    if size < 8:
        return last_word(data, size)
    cdef uint64_t mixed = size
    cdef Py_ssize_t word
    for word in range((size - 1) // 8):
        mixed = (mixed ^ word_at(data + 8 * word)) * GOLDEN
        mixed ^= mixed >> 32
    return mixed ^ word_at(data + size - 8)


cdef inline bint same_bytes(const uint8_t* a, const uint8_t* b, Py_ssize_t size) noexcept nogil:
    """Most ids are short, and for those a call of memcmp costs more than the comparison."""
    if size < 8:
        return last_word(a, size) == last_word(b, size)
    if word_at(a + size - 8) != word_at(b + size - 8):
        return False
    return word_at(a) == word_at(b) if size <= 16 else memcmp(a, b, size - 8) == 0


cdef inline uint64_t hash_id(ids_t ids, Py_ssize_t row) noexcept nogil:
    cdef uint64_t mixed
    cdef PyObject* item
    cdef Py_ssize_t size
    if ids_t is Keys:
        mixed = ids.keys[row]
    elif ids_t is Texts:
        mixed = hash_bytes(ids.text + ids.ends[row], ids.ends[row + 1] - ids.ends[row])
    else:
        item = ids.items[row]
        mixed = <size_t>item
        if PyUnicode_CheckExact(item):
            size = PyUnicode_GET_LENGTH(item) * PyUnicode_KIND(item)
            mixed = hash_bytes(<uint8_t*>PyUnicode_DATA(item), size)
    mixed *= GOLDEN
    return ((mixed ^ (mixed >> 32)) * GOLDEN) >> 32


cdef inline bint same_id(ids_t ids, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    cdef int64_t size
    if ids_t is Keys:
        return ids.keys[a] == ids.keys[b]
    elif ids_t is Texts:
        size = ids.ends[a + 1] - ids.ends[a]
        return size == ids.ends[b + 1] - ids.ends[b] and (
            same_bytes(ids.text + ids.ends[a], ids.text + ids.ends[b], size)
        )
    else:
        return ids.items[a] == ids.items[b] or same_text(ids.items[a], ids.items[b])


cdef inline bint same_block(ids_t ids, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    """Tell whether the BLOCK rows from ``a`` are plainly those from ``b``."""
    cdef int64_t shift, differences = 0
    cdef int j
    if ids_t is Keys:
        return memcmp(ids.keys + a, ids.keys + b, BLOCK * sizeof(int64_t)) == 0
    elif ids_t is Texts:
        shift = ids.ends[b] - ids.ends[a]
        for j in range(1, BLOCK + 1):
            differences |= (ids.ends[b + j] - ids.ends[a + j]) ^ shift
        return differences == 0 and (
            memcmp(ids.text + ids.ends[a], ids.text + ids.ends[b], ids.ends[a + BLOCK] - ids.ends[a]) == 0
        )
    else:
        return memcmp(ids.items + a, ids.items + b, BLOCK * sizeof(PyObject*)) == 0


cdef Py_ssize_t number_rows(
    ids_t ids, int64_t[::1] codes, int64_t[::1] slots, int64_t[::1] first, int64_t[::1] latest
) noexcept nogil:
    """Return how many ids there are, or -1 if ``first`` cannot hold them.

    ``slots`` is a hash table of codes. It is seldom asked, because a frame sorted by time lists the ids of
    one time much as it did those of the time before: ``twin`` is the earlier row that this one should repeat.
    Where that keeps failing it is tried only now and then.
    """
    cdef Py_ssize_t n = codes.shape[0], row = 0, twin = 0, found = 0, block_from = 0, slot, code, j
    cdef Py_ssize_t mask = slots.shape[0] - 1, misses = 0
    while row < n:
        if (misses < BLOCK or row % BLOCK == 0) and twin < row and same_id(ids, twin, row):
            misses = 0
            if row >= block_from and row + BLOCK <= n:
                if same_block(ids, twin, row):
                    for j in range(BLOCK):
                        codes[row + j] = codes[twin + j]
                    row += BLOCK
                    twin += BLOCK
                    continue
                block_from = row + BLOCK
            code = codes[twin]
        else:
            misses += 1
            slot = hash_id(ids, row) & mask
            while slots[slot] >= 0 and not same_id(ids, first[slots[slot]], row):
                slot = (slot + 1) & mask
            if slots[slot] < 0:
                if found == first.shape[0]:
                    return -1
                slots[slot] = found
                first[found] = latest[found] = row
                found += 1
            code = slots[slot]
            twin = latest[code]
        codes[row] = code
        latest[code] = row
        row += 1
        twin += 1
    return found


cdef first_rows(ids_t ids, int64_t[::1] codes):
    cdef Py_ssize_t room = 1 << 10, found = -1
    cdef int64_t[::1] slots, first, latest
    while found < 0:
        room *= 8
        slots = np.full(4 * room, -1, dtype=np.int64)
        first, latest = np.empty((2, room), dtype=np.int64)
        if ids_t is Objects:  # other threads must not change the objects meanwhile
            found = number_rows(ids, codes, slots, first, latest)
        else:
            with nogil:
                found = number_rows(ids, codes, slots, first, latest)
    return np.array(first[:found])


def key_codes(const int64_t[::1] keys, int64_t[::1] codes):
    return first_rows[Keys](Keys(&keys[0]), codes)


def text_codes(const int64_t[::1] ends, const uint8_t[::1] text, int64_t[::1] codes):
    return first_rows[Texts](Texts(&ends[0], &text[0]), codes)


def object_codes(keys, int64_t[::1] codes):
    """Only strings are compared by value, so other equal objects may get different codes."""
    return first_rows[Objects](Objects(items_of(keys)), codes)


def recode(int64_t[::1] codes, const int64_t[::1] new_codes):
    """Replace each code c by ``new_codes[c]``."""
    cdef Py_ssize_t row
    with nogil:
        for row in range(codes.shape[0]):
            codes[row] = new_codes[codes[row]]


def count_codes(const int64_t[::1] codes, int64_t[::1] counts, int64_t[::1] first):
    """Add up how often each code occurs, and note the first row that has it."""
    cdef Py_ssize_t row
    with nogil:
        for row in reversed(range(codes.shape[0])):
            counts[codes[row]] += 1
            first[codes[row]] = row


def sort_by_code(
    const key_t[:, ::1] source, const int64_t[::1] codes, int64_t[::1] places, key_t[:, ::1] target
):
    """Copy the rows of code c, in their order, to the target's rows from ``places[c]``, which moves on."""
    cdef Py_ssize_t width = source.shape[1], row, place, j
    with nogil:
        for row in range(codes.shape[0]):
            place = places[codes[row]]
            places[codes[row]] = place + 1
            if width == 1:
                target[place, 0] = source[row, 0]
            else:
                for j in range(width):
                    target[place, j] = source[row, j]


def codes_follow_grid(
    const index_t[::1] times, const int64_t[::1] codes, const int64_t[::1] grid, int64_t[::1] places
):
    """Tell whether the times of code c are those of ``grid`` from ``places[c]``, which must leave room."""
    cdef Py_ssize_t row
    cdef int64_t differences = 0
    with nogil:
        for row in range(codes.shape[0]):
            differences |= times[row] ^ grid[places[codes[row]]]
            places[codes[row]] += 1
    return differences == 0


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


def repeat_texts(
    const int64_t[::1] ends,
    const uint8_t[::1] text,
    int64_t times,
    int64_t[::1] new_ends,
    uint8_t[::1] new_text,
):
    """Write each string of an Arrow column ``times`` times in a row. ``ends`` starts at 0."""
    cdef Py_ssize_t row, size, start, filled, more, k
    with nogil:
        new_ends[0] = 0
        for row in range(ends.shape[0] - 1):
            size, start = ends[row + 1] - ends[row], ends[row] * times
            for k in range(1, times + 1):
                new_ends[row * times + k] = start + k * size
            if size:
                memcpy(&new_text[start], &text[ends[row]], size)
            filled = size
            while filled < size * times:
                more = min(filled, size * times - filled)
                memcpy(&new_text[start + filled], &new_text[start], more)
                filled += more


cdef inline void add_word(uint64_t word, uint64_t* total, uint64_t* weighted) noexcept nogil:
    total[0] += word ^ (word >> 32)  # whole doubles differ only in their high bits
    weighted[0] += total[0]


def checksums(const uint8_t[::1] data, const int64_t[::1] offsets, uint64_t[::1] out):
    """Write Fletcher's checksum, on words of 8 bytes, of each run ``data[offsets[i]:offsets[i + 1]]``."""
    cdef Py_ssize_t run, at, end, whole
    cdef uint64_t total, weighted
    with nogil:
        for run in range(offsets.shape[0] - 1):
            total = weighted = 0
            end = offsets[run + 1]
            whole = end - (end - offsets[run]) % 8
            for at from offsets[run] <= at < whole by 8:
                add_word(word_at(&data[at]), &total, &weighted)
            if whole < end:
                add_word(last_word(&data[whole], end - whole), &total, &weighted)
            out[run] = total + GOLDEN * weighted
