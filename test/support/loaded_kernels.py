"""For tests that ask a fresh interpreter which kernels it has."""

import sys

from numba.core.dispatcher import Dispatcher


def loaded():
    return {
        f"{name}.{key}{signature}"
        for name, module in list(sys.modules.items())
        if name.startswith("lumivo_ros")
        for key, value in vars(module).items()
        if isinstance(value, Dispatcher)
        for signature in value.signatures
    }
