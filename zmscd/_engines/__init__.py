"""Fitting and filtering on batches of series: arrays in, arrays out."""
