"""The samples as features, wherever they are held, and plain statistics of them."""
