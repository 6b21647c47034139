"""Reading and writing files. Paths go in and the records of `structures/` come out, or back.

Read `atomic.py` first: every file is written through it, whole or not at all. Then, by subject:

- Images: `images.py` reads them, through one module of `formats/`, and checks their
  `voxel_sizes.py`. `colour.py` finds the one channel in an RGB picture.
  `image_output.py` writes them.
- Tracings are in `tracings/`, and surfaces in `meshes.py`.
- Text: `text.py` decodes it, for `tables.py`, `points.py`, `config.py` and `models.py`.
- Folders: `folders.py` lists inputs, `output_folder.py` saves a result, and `batch_records.py`
  records which images of a batch are finished.

A fault in a file raises `InputError`, with one line that names the file, the cause and the remedy.
"""
