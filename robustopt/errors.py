"""The errors and warnings that robustopt raises."""


class DataError(ValueError):
    """The data, or h, cannot define the model. The message names the row, column or value."""


class UnsupportedError(ValueError):
    """A backend does not accept a model. The message says why, and which backends do."""


class CoverageWarning(UserWarning):
    """h is at most half of the rows, so the optimum may be a cluster of outliers."""


class DegenerateWarning(UserWarning):
    """The answer stands, but a redundant, tied or categorical column makes it say little."""
