"""`append`: rows are added to the end of a target, batch by batch, and their source may then be thrown away."""
