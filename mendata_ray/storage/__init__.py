"""Files wherever they are stored. All reading and writing goes through doorway.py."""
