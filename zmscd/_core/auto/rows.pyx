"""The enumerations of rows.pxd."""
