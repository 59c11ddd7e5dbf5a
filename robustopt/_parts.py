"""The one way to dispatch: a criterion names the part of a package that suits it."""

import importlib
from typing import Any


def load(package: str, name: str) -> Any:
    """The module "module" of one of our packages, or its attribute for "module:attribute"."""
    module, _, attribute = name.partition(":")
    found = importlib.import_module(f"{__package__}.{package}.{module}")
    return getattr(found, attribute) if attribute else found
