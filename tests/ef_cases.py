"""Short ways to simulate and fit, for the tests of the estimating functions."""

import numpy as np

from zmscd import Model
from zmscd._data.batch import Batch
from zmscd._engines.paper import operations
from zmscd._engines.paper.spec import Spec
from zmscd.families import NegativeBinomial, Poisson
from zmscd.intensities import GAR

NB = "negative-binomial"


def batch_of(series, covariates=None, exposure=None):
    offsets = np.cumsum([0, *map(len, series)])
    return Batch(np.concatenate(series).astype(float), offsets, covariates, exposure)


def fit(series, covariates=None, exposure=None, **options):
    return operations.fit(Spec(**options), batch_of(series, covariates, exposure))


def gar_model(rho, omega, beta, p, a=0, c=1):
    family = NegativeBinomial(omega=omega, a=a, c=c) if a else Poisson(omega=omega)
    return Model(family, GAR(rho=rho, beta=beta, p=p))


def mixed_series(n_series, ragged=False):
    """Omega from -.1 to .5, rho from .3 to .95 and means from .5 to 10; ragged ones also have gaps."""
    rng = np.random.default_rng(0)
    series = []
    for i in range(n_series):
        omega, rho, mu, p = rng.uniform([-0.1, 0.3, 0.5, 1], [0.5, 0.95, 10, 5])
        y = gar_model(rho, omega, p / mu, p).simulate(rng.integers(1, 300) if ragged else 200, random_state=i)
        series.append(np.where(rng.random(len(y)) < 0.05 * ragged * (i % 2), np.nan, y))
    return series
