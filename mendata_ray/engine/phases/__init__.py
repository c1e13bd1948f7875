"""The driver's steps, each of which puts the actors to work."""
