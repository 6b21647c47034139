"""Generated images with known truth, for trying the methods out."""

from gpurecon.scenes.cortex import cortex

__all__ = ["cortex"]
