"""One module for each image format. Each has ``open_image(path, scene) -> Stored``."""
