# The processes by their codes. An unknown code has no functions, and `check_process` refuses it.
from zmscd._core.codes cimport BETA_GAMMA, GAMMA_PAR, GAR, INVERSE_GAMMA, LOGNORMAL, NEAR, PITT_WALKER
from zmscd._core.processes cimport beta_gamma, gamma_par, gar, inverse_gamma, lognormal, near, pitt_walker
from zmscd._core.processes.interface cimport Draw, Transition


cdef inline Transition transition_of(int process) noexcept nogil:
    cdef Transition transition = Transition(NULL, NULL, False, False, False)
    if process == GAR:
        gar.describe(&transition)
    elif process == BETA_GAMMA:
        beta_gamma.describe(&transition)
    elif process == PITT_WALKER:
        pitt_walker.describe(&transition)
    elif process == INVERSE_GAMMA:
        inverse_gamma.describe(&transition)
    elif process == NEAR:
        near.describe(&transition)
    elif process == GAMMA_PAR:
        gamma_par.describe(&transition)
    elif process == LOGNORMAL:
        lognormal.describe(&transition)
    return transition


cdef inline Draw sampler_of(int process) noexcept nogil:
    """These stand apart because only a kernel that is linked to NumPy's variates may refer to them."""
    if process == GAR:
        return gar.draw
    if process == BETA_GAMMA:
        return beta_gamma.draw
    if process == PITT_WALKER:
        return pitt_walker.draw
    if process == INVERSE_GAMMA:
        return inverse_gamma.draw
    if process == NEAR:
        return near.draw
    if process == GAMMA_PAR:
        return gamma_par.draw
    if process == LOGNORMAL:
        return lognormal.draw
    return NULL
