"""The package's estimators as models of other forecasting libraries, one module for each library."""
