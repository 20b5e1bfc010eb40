"""The direct path from the files of a chunked array to its values."""
