"""Reading and writing images and arrays: their classes, the file formats, and the check against overwriting."""
