"""What estimators and panels share: the fitted state, how it is made and moved on, and its saved formats.

Nothing here imports scikit-learn, so the command line can start without it.
"""
