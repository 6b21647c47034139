name: gpurecon
display_name: gpurecon
contributions:
  commands:
    - {id: gpurecon.read, title: Open with gpurecon, python_name: "gpurecon.napari.reader:get_reader"}
    - {id: gpurecon.tracing, title: Tracing, python_name: "gpurecon.napari.tracing:TracingPanel"}
    - {id: gpurecon.tissue, title: Tissue, python_name: "gpurecon.napari.tissue:TissuePanel"}
    - {id: gpurecon.spines, title: Spines, python_name: "gpurecon.napari.spines:SpinesPanel"}
    - {id: gpurecon.nuclei, title: Nuclei, python_name: "gpurecon.napari.nuclei:NucleiPanel"}
    - {id: gpurecon.cultures, title: Cultures, python_name: "gpurecon.napari.cultures:CulturesPanel"}
  readers:
    - command: gpurecon.read
      accepts_directories: true
      filename_patterns:
        ["*.swc", "*.eswc", "*.swc.txt", "*.asc", "*.traces", "*.json", "*.ndf",
         "*.tif", "*.tiff", "*.lsm", "*.png", "*.zarr", "*.czi", "*.lif", "*.nd2",
         "*.ims", "*.jpg", "*.jpeg", "*.nrrd", "*.nhdr", "*.nii", "*.nii.gz", "*.h5", "*.hdf5", "*.n5",
         "*.v3draw", "*.v3dpbd", "*.off", "*.ply", "*.obj", "*.stl"]
  widgets:
    - {command: gpurecon.tracing, display_name: Tracing}
    - {command: gpurecon.tissue, display_name: Tissue}
    - {command: gpurecon.spines, display_name: Spines}
    - {command: gpurecon.nuclei, display_name: Nuclei}
    - {command: gpurecon.cultures, display_name: Cultures}
