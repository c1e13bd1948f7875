"""Whether a group is real, the numbers that describe it, and whether they amount to tampering."""
