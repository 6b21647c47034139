"""The napari plugin: readers, and one panel a method, thin over the public API."""
