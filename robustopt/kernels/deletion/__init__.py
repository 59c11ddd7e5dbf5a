"""What deleting a few rows can do to a least squares fit."""
