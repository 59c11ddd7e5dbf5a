"""The backends for the S-estimator, which search fits and not subsets."""
