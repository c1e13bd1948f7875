"""Sources, shards, images and the output folder: the only code that touches storage."""
