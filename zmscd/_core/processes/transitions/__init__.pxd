# One file a process. Its `row(step, z, weights)` is the law of the next state on the lattice, given z = u/μ.
