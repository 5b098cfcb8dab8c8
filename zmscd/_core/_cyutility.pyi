"""Cython's own support code, which the kernels share. It has nothing to call."""
