# The spectrum alone, for sets too large for the content view. It cannot judge labels.
action: auto
extractor: {name: spectrum}
