site_name: gpurecon
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
exclude_docs: scripts/
hooks:
  - docs/scripts/hooks.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: checkpoints/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Start:
      - installation.md
      - tutorial.md
  - Methods:
      - tracing.md
      - cultures.md
      - spines.md
      - nuclei.md
      - tissue.md
      - morphometry.md
      - regions.md
  - Further:
      - proofreading.md
      - napari.md
      - training.md
      - scaling.md
      - formats.md
  - Python:
      - api.md
      - reference.md
  - Evidence:
      - benchmarks.md
      - data.md
  - Contributors:
      - CONTRIBUTING.md
      - architecture.md
