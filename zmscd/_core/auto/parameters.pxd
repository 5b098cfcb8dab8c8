# The parameters of each lane's class, in the order of `Parameter`, which says what they are.
from zmscd._core.auto.floats cimport floats

cdef struct Parameters:
    floats dispersion, small_dispersion, drift, slope_variance, damping, swing_variance, persistence
    floats wave_variance, momentum, alertness, agitation, sharing, renewal
    floats omega, omega_weight, deflation_weight, forgetting, leave, resume, odd, widening, surge
    floats effect_noise, small_effect_noise, start_level, start_variance
