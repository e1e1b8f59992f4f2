"""From options to objects to files: the work behind the commands and the Python calls."""
