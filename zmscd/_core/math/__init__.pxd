# Mathematics that knows nothing of the model.
