"""Remedies turn selected samples into edits. A new one is a `Remedy`, and a line in actions.py."""
