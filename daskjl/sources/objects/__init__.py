"""Objects of other libraries, each opened as the files or the array behind it."""
