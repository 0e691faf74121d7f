"""Insurance ruin theory on JAX: state a problem once, solve it by independent methods, and see whether they agree.

The names here are the whole public interface. They load on first use, so that `ruinjax --help` does not wait for JAX.
"""

import importlib
import sys
import types
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ruinjax.api import *  # noqa: F403


class _Package(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("ruinjax.api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'ruinjax' has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return [*self.__all__, "__version__"]

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing a submodule binds it here, where it would hide the verb of the same name.
        if not (name in ("solve", "optimize", "simulate", "convergence") and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
