"""``zmscd simulate``."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from zmscd import families
from zmscd._cli.models import given
from zmscd._cli.output import Output
from zmscd._cli.parser import PROCESS_PARAMETERS
from zmscd._core.codes import Column
from zmscd._engines.paper.model import Model
from zmscd.intensities import Intensity, _by_name

_DEFAULTS = {Column.MU: 2.0, Column.RHO: 0.8, Column.SHAPE: 0.25, Column.EXTRA: 0.5}


def run(args: Namespace) -> None:
    output, model = Output(args), Model(_family(args), _intensity(args))
    if args.seed is not None and args.seed < 0:
        raise ValueError(f"--seed must be 0 or more, not {args.seed}")
    counts = model.simulate(args.length, n_series=args.n_series, random_state=args.seed)
    steps = np.tile(np.arange(args.length), len(np.atleast_2d(counts)))
    frame = pd.DataFrame({"ds": _times(args)[steps], "y": counts.ravel()})
    if args.n_series is not None:
        names = [f"simulated-{i:0{len(str(args.n_series))}}" for i in range(1, args.n_series + 1)]
        frame.insert(0, "unique_id", np.repeat(np.array(names, dtype=object), args.length))
    output.table(frame)


def _family(args: Namespace) -> Any:
    takers = {name: {field.name for field in fields(each)} for name, each in families._FAMILIES.items()}
    chosen, dispersion = args.family or "poisson", given(a=args.a, c=args.c)
    for option in dispersion.keys() - takers[chosen]:
        raise ValueError(f"--{option} needs --family {' or '.join(n for n in takers if option in takers[n])}")
    return families._FAMILIES[chosen](args.omega, **dispersion)


def _intensity(args: Namespace) -> Intensity:
    """Take a process's own parameters, or others that settle them, such as its mean."""
    process = _by_name(args.intensity or "gar")
    values = given(**{name: getattr(args, name) for name in PROCESS_PARAMETERS})
    own, known = [field.name for field in fields(process)], process._columns(*np.full(4, 0.5))
    if strange := [name for name in values if name not in known]:
        raise ValueError(f"{process.name} has no --{strange[0]}; it takes --{', --'.join(own)}")
    direct = set(values) <= set(own)
    columns = _DEFAULTS | process._hold(given(rho=args.rho) if direct else values)
    intensity = process._from_canonical(*columns.values())
    return replace(intensity, **values) if direct else intensity


def _times(args: Namespace) -> Any:
    if args.start is None:
        if args.freq is not None:
            raise ValueError("--freq needs --start")
        return np.arange(1, args.length + 1)
    try:
        start = pd.to_datetime(args.start, format="ISO8601")
    except ValueError:
        raise ValueError(f"--start takes a date such as 2024-01-31, not {args.start!r}") from None
    try:
        times = pd.date_range(start, periods=args.length, freq=args.freq or "D", unit="us")
    except (ValueError, OverflowError) as error:
        raise ValueError(f"cannot make the dates from --start and --freq: {error}") from None
    if len(times) and not (times.is_monotonic_increasing and times[-1].year <= 9999):
        raise ValueError(
            "the dates must rise and end by the year 9999; leave out --start to number the steps"
        )
    return times
