"""Time exact maximum likelihood for each family, beside the negative binomial: python bench/families.py

Every family is fitted to the same counts, and the table gives its time as a multiple of the negative
binomial's in the same run.
"""

import time
import warnings

import numpy as np
from workload import long_frame

from zmscd import (
    Model,
    Panel,
    ZeroModifiedGeneralizedPoisson,
    ZeroModifiedNegativeBinomial,
    ZeroModifiedPoissonInverseGaussian,
    ZeroModifiedPoissonLindley,
)
from zmscd.families import GeneralizedPoisson, NegativeBinomial
from zmscd.intensities import GAR

N_SERIES, LENGTH = 40, 200
ESTIMATORS = {
    "negative binomial": ZeroModifiedNegativeBinomial,
    "generalized Poisson": ZeroModifiedGeneralizedPoisson,
    "Poisson-inverse Gaussian": ZeroModifiedPoissonInverseGaussian,
    "Poisson-Lindley": ZeroModifiedPoissonLindley,
}
# The family and the mean of the simulated counts, and the number of covariates.
JOBS = {
    "inflated": (NegativeBinomial(0.2, 0.3), 4, 0),
    "deflated": (NegativeBinomial(-0.2, 0.3), 2, 0),
    "mean 40": (NegativeBinomial(0.2, 0.1), 40, 0),
    "under-dispersed": (GeneralizedPoisson(0.2, -0.4), 4, 0),
    "inflated, 2 covariates": (NegativeBinomial(0.2, 0.3), 4, 2),
    "deflated, 2 covariates": (NegativeBinomial(-0.2, 0.3), 2, 2),
    "under-dispersed, 2 covariates": (GeneralizedPoisson(0.2, -0.4), 4, 2),
}


def processor_seconds(panel, frame):
    times = []
    for _ in range(2):
        start = time.process_time()
        panel.fit(frame)
        times.append(time.process_time() - start)
    return min(times)


def main():
    warnings.simplefilter("ignore")
    print("| counts | process | ms a series, " + " | ".join(ESTIMATORS) + " |")
    print("|---" * (2 + len(ESTIMATORS)) + "|")
    for job, (family, mean, n_covariates) in JOBS.items():
        random, names = np.random.default_rng(0), [f"x{j}" for j in range(n_covariates)]
        counts = Model(family, GAR(0.8, 3 / mean, 3)).simulate(LENGTH, n_series=N_SERIES, random_state=random)
        frame = long_frame(counts).assign(**{name: random.normal(size=counts.size) for name in names})
        for process in ("gar", "lognormal"):
            base, *others = (
                processor_seconds(
                    Panel(estimator(intensity=process, method="ml"), covariates=names or None, n_jobs=1),
                    frame,
                )
                for estimator in ESTIMATORS.values()
            )
            ratios = " | ".join(f"{seconds / base:.1f} times" for seconds in others)
            print(f"| {job} | {process} | {1000 * base / N_SERIES:.1f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
