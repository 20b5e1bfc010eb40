"""Its contents have moved to `reading`."""

from daskjl.labels.reading import from_source as from_source
