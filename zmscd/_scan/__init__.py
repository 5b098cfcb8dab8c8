"""Single passes over the columns of a frame, without temporaries."""
