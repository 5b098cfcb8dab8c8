"""Groups of a panel's series: the filters of their sums, and forecasts that add up. For AutoZM alone."""
