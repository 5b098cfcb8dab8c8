# One file a process. Its `step(rng, law, rho, extra, state)` is an exact draw of the next state for rho > 0.
# The state is log u for the product autoregressions, where a u that underflows would stay 0, and else u.
