"""Generated images with known truth, for trying the methods out."""

from gpurecon.scenes.cortex import cortex
from gpurecon.scenes.culture import culture
from gpurecon.scenes.dendrite import dendrite
from gpurecon.scenes.neurons import neuron

__all__ = ["cortex", "culture", "dendrite", "neuron"]
