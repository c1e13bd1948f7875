"""What is said of a sample: in its side files or fields, and in its rows of any table.

Whatever the layout, those are its records. They follow it, go when it is left out, and change
together when it is relabelled or renamed.
"""
