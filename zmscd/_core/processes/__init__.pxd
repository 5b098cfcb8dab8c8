# One file a process. Each has `step(rng, law, rho, extra, state)`, the exact draw of the next state for rho > 0.
# The state is log u for the product autoregressions, where a u that underflows would stay 0, and else u.
