"""Training the network that finds spines in stacks, and the classifier of their shapes.

``task`` has the network's outputs and loss. ``recipe`` draws generated patches for the shipped
network, with the ``targets`` of their true shafts and spines. ``labelled`` fine-tunes it on a
user's marked tips or masks. ``classes`` stands alone: it fits the shipped classifier to meshes.
"""
