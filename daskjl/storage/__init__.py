"""Bytes from local folders, object stores and zip files, behind one interface."""
