"""Small, accurate simulation models from logged inputs and outputs.

`NarxSearch` fits a `Model`, and `load_model` opens a saved one. `__init__.pyi` lists the public
names. Each loads on first use, so that simulating a saved model imports no search library.
"""

import lazy_loader

from narxsearch.migrations.pickles import find_moved_modules

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
find_moved_modules()
