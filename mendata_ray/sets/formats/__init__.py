"""File formats as bytes: archives, tables, indexes and PNG."""
