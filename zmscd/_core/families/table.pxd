# The families by their codes. Saved models hold the codes, so they never change.
from zmscd._core.families cimport (
    generalized_poisson, negative_binomial, poisson_inverse_gaussian, poisson_lindley,
)
from zmscd._core.families.interface cimport Draw, Family


cdef inline bint is_negative_binomial(int code) noexcept nogil:
    """Then the code is c, a = 0 is Poisson, and a kernel may use the closed forms of that family's file."""
    return code == 0 or code == 1


cdef inline Family family_of(int code) noexcept nogil:
    """An unknown code has no functions, and `check_family` refuses it."""
    cdef Family family = Family(NULL, NULL, NULL, NULL, 0, 0, 0)
    if is_negative_binomial(code):
        negative_binomial.describe(&family, code)
    elif code == 2:
        generalized_poisson.describe(&family)
    elif code == 3:
        poisson_inverse_gaussian.describe(&family)
    elif code == 4:
        poisson_lindley.describe(&family)
    return family


cdef inline Draw sampler_of(int code) noexcept nogil:
    """These stand apart because only a kernel that is linked to NumPy's variates may refer to them."""
    if code == 2:
        return generalized_poisson.draw
    if code == 3:
        return poisson_inverse_gaussian.draw
    if code == 4:
        return poisson_lindley.draw
    return NULL
