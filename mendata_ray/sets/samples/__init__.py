"""Sources, their pieces, and the samples and labels in those, as plain data."""
