"""The run on Ray: its plan, the actors, and the loop that drives them."""
