"""The samples as features, wherever they are held, and ways to draw from them."""
