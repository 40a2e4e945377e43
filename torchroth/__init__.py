"""Bayesian modelling of closed 2D shapes.

The names are listed in __init__.pyi. They load on first use, so that `import torchroth.nn` brings
in torch and little else.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
