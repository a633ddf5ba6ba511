"""Activity detection and channel estimation for cooperative grant-free massive access."""

import lazy_loader

from unfolded_gamp import _compat

__version__ = "0.2.0"
_compat.install()

# The public names are in __init__.pyi. Each is imported on first use, so that `--help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
