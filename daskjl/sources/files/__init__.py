"""What the formats of single files share, and many files as one source."""
