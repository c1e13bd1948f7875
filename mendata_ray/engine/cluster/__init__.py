"""Ray itself: joining it, fitting a team of actors to it, and calling them."""
