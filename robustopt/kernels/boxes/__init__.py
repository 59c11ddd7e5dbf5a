"""The parameter tree: one search over boxes of the parameter, and the bounds of each loss."""
