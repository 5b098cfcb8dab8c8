# One item's rule for ordering. The order is placed after step 0, is on the shelf at the start of step L + 1,
# and must last through step L + R: those R steps are its cycle. A time of 2.25 steps is 3 with the chance ¼.
from libc.math cimport ceil, fmax

cdef enum:
    SERVICE_LEVEL = 0
    FILL_RATE = 1
    COSTS = 2

cdef extern from *:
    const double TIE "1e-12"  # a target that is missed by rounding alone counts as met

cdef struct Policy:
    double lead_time, review  # L and R
    double kind, target  # for COSTS the target is shortage / (shortage + holding)
    double pack, min_order

cdef struct Decision:
    double order, order_up_to, service_level, fill_rate


cdef inline double smallest_order(const Policy* policy) noexcept nogil:
    return policy.pack * ceil(fmax(policy.min_order, 1) / policy.pack)


cdef inline double quantity(const Policy* policy, double rank) noexcept nogil:
    """The orders that are allowed have the ranks 0, 1, 2, …, where 0 is no order."""
    return smallest_order(policy) + (rank - 1) * policy.pack if rank > 0 else 0


cdef inline double rank_for(const Policy* policy, double need) noexcept nogil:
    """The rank of the least order that covers the need."""
    return 1 + fmax(ceil((need - smallest_order(policy)) / policy.pack), 0) if need > 0 else 0
