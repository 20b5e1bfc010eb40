"""The class of each row, from a file or an object."""
