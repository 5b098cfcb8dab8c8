# The distribution of a count y given its intensity lam. f is a family's pmf before zero modification; it has
# the mean lam and one parameter a. interface.pxd says what a family's file provides, table.pxd lists the
# files, and other kernels reach them through dispatch.pxd and modified.pxd.
