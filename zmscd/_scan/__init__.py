"""Single passes over the columns of a frame, without temporaries."""

import zmscd._core  # noqa: F401  (it says what to do if the kernels are not built)
