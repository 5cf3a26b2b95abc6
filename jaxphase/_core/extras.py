"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """The module, or an ImportError with its install command."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}; run `pip install {package}`, or `pip install '.[{extra}]'` "
            "in a jaxphase checkout."
        ) from error
