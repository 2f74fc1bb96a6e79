"""A file as named columns of cells: its header, and the numbers in its cells."""
