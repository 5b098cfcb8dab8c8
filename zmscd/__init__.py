"""Count time series with too many or too few zeros."""
