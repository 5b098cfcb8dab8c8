"""Draw the picture of the README, from the first series of its example."""

from pathlib import Path

from matplotlib.figure import Figure

from zmscd import Model, ZeroModifiedPoisson, families, intensities, plots

truth = Model(families.Poisson(omega=0.25), intensities.GAR(rho=0.9, beta=0.5, p=2.0))
fit = ZeroModifiedPoisson(method="ml").fit(truth.simulate(200, n_series=1000, random_state=0)[0])
figure = Figure(figsize=(11, 3.2), layout="constrained")
past, future = figure.subplots(1, 2, width_ratios=(3, 2))
plots.filtered_intensity(fit, ax=past).set_title("Simulated counts", loc="left", fontsize="medium")
plots.forecast(fit, 12, level=(80, 95), history=30, ax=future)
figure.savefig(Path(__file__).parent / "images" / "readme.png", dpi=120)
