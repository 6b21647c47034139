"""Generated images with known truth, for trying the methods out."""

from gpurecon.scenes.cultures.example import culture
from gpurecon.scenes.neurons.scene import neuron
from gpurecon.scenes.nuclei.example import cortex
from gpurecon.scenes.spines.example import dendrite

__all__ = ["cortex", "culture", "dendrite", "neuron"]
