"""Regression on networks whose relations are mostly zero, with standard errors that count their dependence.

Names load on first use, so importing the package is quick and `ols` never imports JAX. `__init__.pyi` lists them.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
