"""The libraries that are installed only on request."""

from importlib import import_module

from fnpg_cli.core.messages import FnpgError

_MODULES = {
    "cluster": ["distributed"],
    "stats": ["pyreadstat"],
    "delta": ["deltalake"],
    "cloud": ["obstore", "botocore"],
    "onnx": ["onnx"],
}


def require(extra: str, need: str) -> None:
    """`need` says what cannot be done without it, as a clause."""
    try:
        for module in _MODULES[extra]:
            import_module(module)
    except ImportError as error:
        raise FnpgError(f'{need}. Install fnpg with its {extra} extra: pip install ".[{extra}]"') from error
