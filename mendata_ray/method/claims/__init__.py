"""What a sample's label claims, and whether its image bears that out."""
