"""Recursive doubly robust estimation with kernels.

Describe what to estimate with a design, `fit` it, and read the `Result`.
"""

import lazy_loader

__version__ = "0.4.0"

# The public names are in __init__.pyi. They load on first use, since PyTorch takes seconds.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
