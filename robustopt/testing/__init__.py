"""The conformance suite that the built-in backends pass. Run it on yours with `check_backend`."""

from robustopt.testing._checks import Report, check_backend

__all__ = ["Report", "check_backend"]
