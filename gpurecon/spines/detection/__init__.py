"""Finding shafts and spines: a stack or a closed surface goes in, and a `Dendrite` comes out.

A *shaft* is a dendrite without its spines, held as a centreline. A spine is held as the rows of
its vertices in the surface. Lengths are in µm unless a name says otherwise.

Start with ``stacks.py``, which takes a stack by one of two routes:

- The network's: ``marks.py`` runs the network, ``solids.py`` makes centrelines and a label for each
  spine, and ``surface.py`` meshes the labels. ``surroundings.py`` and ``masked_inference.py`` spare
  the network most of a large stack, and ``mirrors.py`` averages it over mirror images.
- SpineTool's: ``threshold.py`` makes a mask, ``surface.py`` meshes it, and the surface is cut.

``cutting.py`` cuts a surface, also one that the user gave. ``stretch.py`` undoes the microscope's
stretch, ``shaft.py`` finds the centrelines, ``heights.py`` measures how far each vertex stands out,
``protrusions.py`` cuts off what does, and ``heads.py`` corrects that with a stack's bright spots.
"""
