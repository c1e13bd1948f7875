"""Attack, defend, retrain, compare."""
