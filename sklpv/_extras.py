"""Import an optional dependency, or say how to install it."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which the extra sklpv[{extra}] installs. In a clone of sklpv, "
            f'run `pip install ".[{extra}]"`; anywhere else, `pip install {package}`.'
        ) from error
