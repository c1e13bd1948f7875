"""The worker and the critic, and what a worker does to its pieces."""
