"""The S-estimator, whose criterion is a scale of all the residuals."""
