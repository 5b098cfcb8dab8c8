"""The estimators of the paper's model, with their likelihoods, tests and summaries."""
