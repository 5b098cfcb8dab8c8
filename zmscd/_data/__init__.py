"""Checked arrays of counts and predictors, as the engines take them."""
