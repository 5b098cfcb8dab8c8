"""The scikit-learn estimators of one series."""
