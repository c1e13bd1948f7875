"""From what the user gave to sources, each with its layout and labels, before any work starts."""
