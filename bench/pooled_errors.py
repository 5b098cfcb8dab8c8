"""How often a pooled fit finds an intervention that is made up, and how often one that is real.

python bench/pooled_errors.py dates DATA    made-up dates on real panels
python bench/pooled_errors.py power DATA    the same, with counts thinned after the date
python bench/pooled_errors.py spread        simulated panels: the errors against the true spread
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from real_panels import read_table
from scipy.signal import lfilter

from zmscd import FitWarning, Panel, ZeroModifiedNegativeBinomial, ZeroModifiedPoisson


class Source(NamedTuple):
    """A file's series, or their sums ``by`` a column; at most ``n_series`` of them, and the last steps."""

    file: str
    season_length: int
    n_series: int | None = None
    n_steps: int = 0
    by: str | None = None
    query: str | None = None


# The method was shaped on these and on simulations.
SHAPING = {
    "noro_districts": Source("noro_be", 52, by="district"),
    "flu_bybw": Source("flu_bybw", 52, 16, 260),
    "hospital": Source("hospital", 12, 30),
}
HELD_OUT = {
    "noro_be": Source("noro_be", 52),
    "rki_flu": Source("rki_flu", 52),
    "srilanka_dengue": Source("srilanka_dengue", 52, 12, 260),
    "japan_diseases": Source("japan_diseases", 52, 20, 208),
    "syph": Source("syph", 52, 20, query="is_aggregate == 0"),
    "carparts": Source("carparts", 12, 80),
}
SOURCES = SHAPING | HELD_OUT
# Whether the model has seasonal terms and a trend, and the shape of the intervention.
DESIGNS = {
    "step": (False, "step"),
    "step, season, trend": (True, "step"),
    "short block": (False, "block"),
    "half of the series": (False, "half"),
}
MODELS = {
    "lognormal": partial(ZeroModifiedNegativeBinomial, intensity="lognormal"),
    "default": ZeroModifiedPoisson,
}
BLOCK_STEPS, KEPT_SHARE, EFFECT = 6, 0.7, -0.3


def read_counts(folder, source):
    table = read_table(folder, source.file)
    table = table.query(source.query) if source.query else table
    counts = table.groupby([source.by or "unique_id", "ds"])["y"].sum(min_count=1).unstack().to_numpy(float)
    counts = counts[:, -source.n_steps :]
    counts = counts[np.nansum(counts, axis=1) > 0]
    return counts[np.sort(np.random.default_rng(0).permutation(len(counts))[: source.n_series])]


def intervention(shape, n_series, n_steps, date, rng):
    """Return covariates by series, step and column. The first column is the one that is tested."""
    steps = np.broadcast_to(np.arange(n_steps), (n_series, n_steps))
    after = steps >= date
    columns = {
        "step": [after],
        "block": [after & (steps < date + BLOCK_STEPS)],
        "half": [after & (rng.permutation(n_series) % 2 == 0)[:, None], after],
        "staggered": [steps >= rng.integers(1, n_steps, (n_series, 1))],
        "price": [0.3 * autoregression(0.5, (n_series, n_steps), rng)],
        "constant": [np.broadcast_to(rng.normal(size=(n_series, 1)), steps.shape)],
    }
    return np.stack(columns[shape], axis=2).astype(float)


def autoregression(rho, shape, rng):
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def fit(counts, X, season_length=None, model="lognormal"):
    terms = {"seasonality": "fourier", "season_length": season_length, "trend": True} if season_length else {}
    return Panel(MODELS[model](**terms), pooled=True, n_jobs=1).fit(counts, X=X)


def real_cases(folder, name, design, n_dates, kept=1.0):
    """Yield the arguments of ``fit`` for dates from 5% to 97% of the way through the panel."""
    source, (has_terms, shape) = SOURCES[name], DESIGNS[design]
    counts = read_counts(folder, source)
    for seed, share in enumerate(np.linspace(0.05, 0.97, n_dates)):
        rng = np.random.default_rng(seed)
        X = intervention(shape, *counts.shape, int(share * counts.shape[1]), rng)
        thinned = rng.binomial(np.nan_to_num(counts).astype(int), kept ** X[:, :, 0])
        yield np.where(np.isnan(counts), np.nan, thinned), X, source.season_length if has_terms else None


def simulated_cases(shape, shock, n_panels, first_seed, n_series=20, n_steps=100):
    """Yield panels whose series also share a persistent shock with this standard deviation."""
    for seed in range(first_seed, first_seed + n_panels):
        rng = np.random.default_rng(seed)
        X = intervention(shape, n_series, n_steps, 60, rng)
        logs = 0.5 + 0.7 * rng.normal(size=(n_series, 1)) + EFFECT * X[:, :, 0]
        logs += 0.5 * autoregression(0.7, logs.shape, rng) + shock * autoregression(0.9, (n_steps,), rng)
        yield rng.poisson(np.exp(logs)) * (rng.random(logs.shape) > 0.1), X


def tested(cases, model):
    """Return the first coefficient's row of each fit's summary."""
    return pd.DataFrame([fit(*case, model=model).summary().coefficients.iloc[0] for case in cases])


def on_real_panels(options, designs, kept):
    """Print how many dates are significant at 5%; of a real effect, only with the right sign."""
    tallies = {}
    for name in options.panels:
        for design in designs:
            found = tested(real_cases(options.folder, name, design, options.dates, kept), options.model)
            significant = (found["pvalue"] < 0.05) & ((found["estimate"] < 0) | (kept == 1))
            tallies.setdefault(design, {})[name] = significant.sum()
            print(f"{name}, {design}: {significant.sum()} of {len(found)}", flush=True)
    print(pd.DataFrame(tallies).to_string())


def on_simulations(options):
    rows = {}
    for shape in ("step", "block", "half", "staggered", "price", "constant"):
        for shock in (0, 0.3):
            found = tested(
                simulated_cases(shape, shock, options.simulations, options.first_seed), options.model
            )
            spread = np.sqrt(np.mean((found["estimate"] - EFFECT) ** 2))
            rows[shape, shock] = {
                "spread": spread,
                "median error / spread": found["se"].median() / spread,
                "covered %": 100 * np.mean((found["lower"] <= EFFECT) & (found["upper"] >= EFFECT)),
                "found %": 100 * np.mean(found["upper"] < 0),
            }
    print(pd.DataFrame(rows).T.rename_axis(["covariate", "shared shock"]).round(2).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["dates", "power", "spread"])
    parser.add_argument("folder", type=Path, nargs="?", help="holds the panels' files")
    parser.add_argument("--panels", nargs="+", choices=SOURCES, default=list(SOURCES))
    parser.add_argument("--model", choices=MODELS, default="lognormal")
    parser.add_argument("--dates", type=int, default=12, help="for each panel and design")
    parser.add_argument("--simulations", type=int, default=100, help="panels for each setting")
    parser.add_argument("--first-seed", type=int, default=1000, help="0 to 39 shaped the method")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    if options.study == "spread":
        on_simulations(options)
    elif options.folder is None:
        parser.error("this study needs the folder of the real panels")
    elif options.study == "dates":
        on_real_panels(options, DESIGNS, 1.0)
    else:
        on_real_panels(options, ["step", "half of the series"], KEPT_SHARE)


if __name__ == "__main__":
    main()
