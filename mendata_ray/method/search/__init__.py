"""Proposing groups that may be poison, and growing those that turn out to be."""
