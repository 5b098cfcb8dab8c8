# Cython takes `floats` for a float, so arithmetic on it reads as usual. A literal that is not a whole
# number needs `every` to become one.
cdef extern from "auto/floats.h" nogil:
    enum: FLOAT_LANES
    ctypedef float floats
    floats every(float x)
    floats if_less(floats a, floats b, floats yes, floats no)
    unsigned lanes_where_less(floats a, floats b)
    bint any_positive(floats x)
    floats least(floats a, floats b)
    floats greatest(floats a, floats b)
    floats square_root(floats x)
    floats exponential(floats x)
    floats decay(floats rate)
    floats decay_and_loss(floats rate, floats* loss)
    floats log_near_one(floats x, floats x_less_one)
    floats logarithm(floats x)
    floats log_one_plus(floats x)
    unsigned flush_subnormals()
    void restore_subnormals(unsigned old)
