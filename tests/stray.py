"""A default device on which a tensor that was made without one is useless."""

import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

from torch.utils._device import _device_constructors

CONSTRUCTORS = {each.__name__.removeprefix("fft_"): each for each in _device_constructors()}
_HOMES = {"fftfreq": "torch.fft", "rfftfreq": "torch.fft", "nested_tensor": "torch.nested"}


@contextmanager
def meta_by_default():
    """As `with torch.device("meta")`, which more than doubles the time of a small fit, as it intercepts every call.

    This replaces only the functions that it would change. `test_layers.py` checks that the package cannot miss them.
    """

    def make(constructor, *args, device=None, **kwargs):
        return constructor(*args, device="meta" if device is None else device, **kwargs)

    with ExitStack() as stack:
        for name, constructor in CONSTRUCTORS.items():
            stack.enter_context(patch.object(sys.modules[_HOMES.get(name, "torch")], name, partial(make, constructor)))
        yield
