"""netCDF: the classic formats, and the conventions that all its versions share."""
