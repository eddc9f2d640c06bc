"""Libraries that only some features need."""

from importlib import import_module
from typing import Any


class MissingExtra(ImportError):
    """A feature needs a library that is not installed."""


def optional(module: str, extra: str, feature: str) -> Any:
    """Import a module, or say which extra provides it."""
    package = module.partition(".")[0]
    try:
        import_module(package)
        return import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"{feature} needs {package}. Install kernel-rdr[{extra}]: in a clone, "
            f'pip install ".[{extra}]".'
        ) from error
