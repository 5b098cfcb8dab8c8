"""The automatic forecaster: classes of parameters that a panel shares, and a filter for each."""
