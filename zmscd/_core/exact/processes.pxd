# The table of processes for the exact filter.
from libc.math cimport log

from zmscd._core.codes cimport (
    BETA_GAMMA, EXTRA, GAMMA_PAR, GAR, INVERSE_GAMMA, LOGNORMAL, MU, N_BASE, NEAR, PITT_WALKER, RHO,
)
from zmscd._core.exact.lattice cimport Lattice, root_spacing
from zmscd._core.exact.rules cimport gamma_rule, vdensity
from zmscd._core.exact.step cimport Step, spread
from zmscd._core.processes.stationary cimport Law, log_density, make_law
from zmscd._core.math.simd cimport LANES, vec, vexpm1, vload, vstore
from zmscd._core.processes.transitions.beta_gamma cimport prepare as prepare_beta_gamma, row as beta_gamma_row
from zmscd._core.processes.transitions.gamma_par cimport prepare as prepare_gamma_par, row as gamma_par_row
from zmscd._core.processes.transitions.gar cimport prepare as prepare_gar, row as gar_row
from zmscd._core.processes.transitions.inverse_gamma cimport prepare as prepare_inverse_gamma, row as inverse_gamma_row
from zmscd._core.processes.transitions.lognormal cimport prepare as prepare_lognormal, row as lognormal_row
from zmscd._core.processes.transitions.near cimport prepare as prepare_near, row as near_row
from zmscd._core.processes.transitions.pitt_walker cimport row as pitt_walker_row


cdef inline bint acts_on_log(int process) noexcept nogil:
    return process == LOGNORMAL or process == GAMMA_PAR or process == INVERSE_GAMMA


cdef inline Law relative_law(int process, const double* theta) noexcept nogil:
    """The stationary law of z = u/μ."""
    cdef double relative[6]
    cdef int i
    for i in range(N_BASE):
        relative[i] = 1 if i == MU else theta[i]
    return make_law(process, relative)


cdef inline double mode_of(const Law* law) noexcept nogil:
    """The mode of log z."""
    return law.location if law.lognormal else law.location + law.q * log(law.p)


cdef inline void prepare_step(
    Step* step, int process, const double* theta, Lattice* lattice,
) noexcept nogil:
    step.process, step.lattice, step.extra = process, lattice, theta[<int>EXTRA]
    step.law = relative_law(process, theta)
    step.rho = theta[<int>RHO] + 1e-8 * (1 - theta[<int>RHO])  # several laws are only limits at ρ = 0
    if process == GAR:
        prepare_gar(step)
    elif process == BETA_GAMMA:
        prepare_beta_gamma(step)
    elif process == INVERSE_GAMMA:
        prepare_inverse_gamma(step)
    elif process == NEAR:
        prepare_near(step)
    elif process == GAMMA_PAR:
        prepare_gamma_par(step)
    elif process == LOGNORMAL:
        prepare_lognormal(step)


cdef inline void step_from(Step* step, double z, double* weights) noexcept nogil:
    if step.process == LOGNORMAL:
        lognormal_row(step, z, weights)
    elif step.process == GAR:
        gar_row(step, z, weights)
    elif step.process == BETA_GAMMA:
        beta_gamma_row(step, z, weights)
    elif step.process == PITT_WALKER:
        pitt_walker_row(step, z, weights)
    elif step.process == INVERSE_GAMMA:
        inverse_gamma_row(step, z, weights)
    elif step.process == NEAR:
        near_row(step, z, weights)
    else:
        gamma_par_row(step, z, weights)


cdef inline void stationary_weights(
    Step* step, int process, const double* theta, Lattice* lattice, double* weights,
) noexcept nogil:
    """This takes the step's rules for its own, so call it before `prepare_step`."""
    cdef Law law = relative_law(process, theta)
    cdef double rest = 1, mode = mode_of(&law), peak = log_density(&law, mode)
    cdef vec distance
    cdef int j
    if not acts_on_log(process):
        step.lattice = lattice
        gamma_rule(&step.one, law.p, law.p, root_spacing(lattice), lattice.layout.depth)
        spread(step, &step.one, 0, 1, weights)
        return
    for j from 0 <= j < lattice.size by LANES:
        distance = vload(lattice.log_z + j) - mode
        if law.lognormal:
            distance = distance * distance * (0.5 / (law.sdlog * law.sdlog))
        else:
            distance = law.p * (vexpm1(distance * (1 / law.q)) - distance * (1 / law.q))
        vstore(weights + j, vload(lattice.width + j) * vdensity(peak - distance))
    for j in range(lattice.size):
        rest -= weights[j]
    if process == GAMMA_PAR and rest > 1e-7:
        weights[0] += rest
