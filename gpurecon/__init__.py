"""Neuron reconstruction and measurement from light microscopy, on PyTorch."""

import lazy_loader

# torch takes seconds to import, so each name in __init__.pyi is loaded when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
