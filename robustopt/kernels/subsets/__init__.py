"""The subset tree: one search over rows taken in or out, and the bounds of each loss."""
