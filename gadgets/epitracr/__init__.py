"""Ghost-free EPI images with EPI-TrACR.

`reconstruct` turns a stream of acquisitions into a stream of images, and `correct` turns arrays into an image and
its estimates. A site's own gadget works on a `Frame`. Only the names exported here are public. They load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from epitracr.errors import InputError

__version__ = "0.2.0"
__all__ = ["Correction", "Frame", "InputError", "__version__", "correct", "reconstruct"]

if TYPE_CHECKING:
    from epitracr.api import reconstruct
    from epitracr.arrays import Correction, correct
    from epitracr.data.frame import Frame
else:
    _MODULES = {"reconstruct": "api", "correct": "arrays", "Correction": "arrays", "Frame": "data.frame"}

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'epitracr' has no attribute {name!r}")
        return getattr(import_module(f"epitracr.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
