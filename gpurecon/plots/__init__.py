"""Figures and reports. Results go in, and matplotlib figures or HTML come out.

Read `overlay.py` first: it projects images and draws trees, and most other figures build on it.
`report.py` puts figures and tables into a ``report.html``, with `units.py` and `thumbnails.py`.
`tracing_files.py` saves a tracing with its picture. Each other file draws one method's results.
"""
