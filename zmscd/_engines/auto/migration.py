"""Bring what an earlier version of the model saved up to the present one. No earlier filter is kept.

Each step takes the pools' descriptions and the arrays of one version and returns those of the next. It names
all that it needs itself, so that it goes on working when the kernel changes.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zmscd._data.encoded import Arrays, checked_array

Saved = tuple[list[dict[str, Any]], dict[str, NDArray]]

# The first rows of `states` in format 2.
_UNNAMED_ROWS = """
    score log_level slope swing level_level level_slope level_swing slope_slope slope_swing swing_swing
    chance_on chance_off spell excess ordinary zeros expected_zeros zeros_variance deflated miss n_counts
    n_leading_zeros n_zeros n_unseen ceiling
""".split()  # noqa: SIM905


def _name_the_rows(pools: list[dict[str, Any]], arrays: dict[str, NDArray]) -> Saved:
    """Format 2 held the kernel's rows as they lay in memory."""
    members = checked_array(arrays, "members", np.int64, None)
    states = checked_array(arrays, "states", np.float32, len(members), None, None)
    named = {f"state_{name}": states[:, row] for row, name in enumerate(_UNNAMED_ROWS)}
    sizes = [
        sum(c["n_slots"] + 2 * c["n_waves"] for c in own["cycles"]) + len(own["slopes"]) for own in pools
    ]
    n_covariates = len(pools[0]["scales"])
    effects = np.zeros((len(members), 2 * max(sizes), states.shape[2]), dtype=np.float32)
    centres = np.zeros((len(members), n_covariates, states.shape[2]), dtype=np.float32)
    for member, size in enumerate(sizes):
        if (series := members == member).any():
            rest = states[series, len(_UNNAMED_ROWS) :]
            effects[series, : 2 * size] = rest[:, : 2 * size]
            centres[series] = rest[:, 2 * size : 2 * size + n_covariates]
    named |= {"effect_means": effects[:, ::2], "effect_variances": effects[:, 1::2]}
    return pools, arrays | named | {"covariate_centres": centres}


def _add_the_wave(pools: list[dict[str, Any]], arrays: dict[str, NDArray]) -> Saved:
    """Version 1 kept logs of means where version 2 keeps means of logs. Its forecasts keep their means.

    Its classes get no wave and no shared intensity, which only a new fit can learn.
    """
    members, pools = checked_array(arrays, "members", np.int64, None), copy.deepcopy(pools)
    for pool in pools:
        old = pool["parameters"]
        n_classes = len(old["drift"])
        old["odd_size"] = (np.add(1, old.pop("spike")) / np.add(1, old.pop("dip"))).tolist()
        old["harmonic_variance"], old["effect_noise"] = old.pop("wave_variance"), old.pop("fickleness")
        added = {"wave_variance": 0, "momentum": 0.5, "agitation": 0, "sharing": 0, "small_effect_noise": 0}
        old |= {name: [value] * n_classes for name, value in added.items()}
        pool["start"][1] = np.log1p(pool["start"][1]).tolist()
        pool |= {"shared": None, "belief": 0.5, "doubt": 0.01}
        for cycle in pool["cycles"]:
            cycle["n_harmonics"] = cycle.pop("n_waves")
    stationary = np.array([pool["parameters"]["swing_variance"] for pool in pools], dtype=np.float32)[members]
    level = arrays["state_log_level"] - (arrays["state_level_level"] + stationary) / 2
    swing = (
        arrays["state_swing"] - arrays["state_level_swing"] - (arrays["state_swing_swing"] - stationary) / 2
    )
    zeros = ("wave", "level_wave", "slope_wave", "swing_wave", "wave_wave", "heat")
    added_rows = {f"state_{name}": np.zeros_like(level) for name in zeros}
    # These weigh the coming steps as the past ones were, and let the excess zeros count at any intensity.
    typical = np.exp(np.clip(arrays["state_log_level"], -30, 30)).min(axis=1, keepdims=True) + 0 * level
    added_rows |= {"state_usual_root": np.sqrt(typical + 1), "state_recent_count": typical}
    added_rows["state_excess_intensity"] = arrays["state_excess"] * np.float32(1e12)
    return pools, arrays | added_rows | {"state_log_level": level, "state_swing": swing}


def _add_the_screen(pools: list[dict[str, Any]], arrays: dict[str, NDArray]) -> Saved:
    """Version 3 keeps what version 2 had no use for, starting from nothing, so forecasts stay as they were.

    Wild counts are known by the ceiling. The covariates' past is not known, so no value is far from it.
    """
    pools, n_covariates = copy.deepcopy(pools), len(pools[0]["scales"])
    added_rows, widths = ("errors", "poisson_errors", "sum_of_counts", "sum_of_means"), []
    for pool in pools:
        covariates = {name: pool.pop(name) for name in ("centres", "scales")}
        unknown = {"widest": 0, "lows": -2e6, "highs": 2e6, "signs": 0, "most_variances": 1e6}
        pool["covariates"] = covariates | {name: [value] * n_covariates for name, value in unknown.items()}
        pool |= {"spreads": [1] * n_covariates, "errors": [0] * n_covariates}
        widths.append(_memory_widths(pool["cycles"], n_covariates))
        if (total := pool["shared"]) is not None:
            state = total["state"]
            state |= {name: [0] * len(state["ceiling"]) for name in added_rows} | {"taken_up": []}
            memory = _first_memory(
                *(np.array(state[name][0]) for name in ("n_counts", "ceiling", "usual_root"))
            )
            blocks = {name: [0] * width for name, width in _memory_widths(pool["cycles"], 0).items()}
            total |= {"spreads": [], "errors": [], "memory": memory | blocks}
    ceiling = checked_array(arrays, "state_ceiling", np.float32, None, None)
    memory = _first_memory(arrays["state_n_counts"][:, 0], ceiling[:, 0], arrays["state_usual_root"][:, 0])
    added = {f"memory_{name}": values.astype(np.float32) for name, values in memory.items()}
    added |= {f"state_{name}": np.zeros_like(ceiling) for name in added_rows}
    # Its means are taken to have been right so far, so that a few new counts do not outweigh its past.
    past = np.minimum(arrays["state_n_counts"], 300) * arrays["state_usual_root"] ** 2
    added |= {"state_sum_of_counts": past, "state_sum_of_means": past}
    for name in widths[0]:
        added[name] = np.zeros((len(ceiling), max(each[name] for each in widths)), dtype=np.float32)
    added["covariate_ranges"][:] = [-2e6, 2e6] * n_covariates
    return pools, arrays | added | {"taken_up": np.zeros_like(arrays["covariate_centres"])}


def _memory_widths(cycles: list[dict[str, Any]], n_covariates: int) -> dict[str, int]:
    return {
        "covariate_ranges": 2 * n_covariates,
        "closure_tallies": 4 * (len(cycles) + 1),
        "closure_runs": 2 * n_covariates + sum(cycle["n_slots"] or cycle["n_bins"] for cycle in cycles),
        "peaks": 118 * any(not cycle["n_slots"] for cycle in cycles),
    }


def _first_memory(n_counts: NDArray, ceiling: NDArray, usual_root: NDArray) -> dict[str, NDArray]:
    """The ceiling is the log of three times 1 more than the largest count."""
    zeros = """
        n_wild last_wild wild_age earlier_wild earlier_age suspect leap n_leaps first_age n_strays
        strays_in_a_row unexplained_zeros unexplained_counts silence
    """.split()  # noqa: SIM905
    largest = (n_counts > 0) * np.exp(np.minimum(ceiling, 80)) / 3
    mean = np.minimum(usual_root**2, largest)
    known = {"n_positive": n_counts, "n_screened": n_counts, "largest": largest, "mean_size": mean}
    return dict.fromkeys(zeros, 0 * mean) | known | {"smallness": 1 / np.maximum(mean - 1, 1) ** 2}


def _add_the_prior(pools: list[dict[str, Any]], arrays: dict[str, NDArray]) -> Saved:
    """Version 4 remembers where a series' groups say that it starts. Earlier panels had no groups."""
    pools, names = copy.deepcopy(pools), ("prior_mean", "prior_variance")
    for pool in pools:
        if pool["shared"] is not None:
            pool["shared"]["memory"] |= dict.fromkeys(names, 0)
    return pools, arrays | {f"memory_{name}": np.zeros_like(arrays["memory_n_wild"]) for name in names}


_STEPS = (_name_the_rows, _add_the_wave, _add_the_screen, _add_the_prior)
MODEL = len(_STEPS)  # the present version. A new one needs a new format too, so that old releases say why.


def migrate(version: Any, pools: list[dict[str, Any]], arrays: Arrays) -> Saved:
    if type(version) is not int or not 0 <= version <= MODEL:
        raise ValueError(f"the version {version!r} of AutoZM's model is unknown")
    saved = pools, dict(arrays)
    for step in _STEPS[version:]:
        saved = step(*saved)
    return saved
