"""Market data in, fitted models out. The public interface is what `__all__` lists."""

import lazy_loader

# The names are in `__init__.pyi`. They load on first use, so `diffprice --help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
