"""Reading and writing files, on one process at a time."""
