"""Brain regions: tracings or points and an atlas go in, and tables by region come out.

*Atlas space* is the atlas's own frame in µm, with 0 at the centre of its first voxel. The *sample*
is the imaged brain, and a *registration* maps its positions into atlas space.

Read the files in this order:

- ``measurement.py``: `measure_regions`, the one call. ``result.py``: the tables that it returns.
- ``atlas.py``, ``ontology.py``: the volume of region ids, and the hierarchy of the regions.
- ``atlas_files.py``: opens a BrainGlobe atlas or an annotation volume.
- ``orientation.py``, ``registration.py``: bring positions into atlas space.
- ``cable.py``: cuts edges at the faces of the atlas's voxels, and sums them by region.
- ``points.py``: `locate_points`, which looks up single points such as nuclei.

Nothing here imports torch or uses the network.
"""
