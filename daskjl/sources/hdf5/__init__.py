"""HDF5, through h5py, and what is built on it: .h5ad and netCDF-4."""
