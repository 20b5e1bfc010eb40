"""Reading rows: a file or folder for each format."""
