"""Sets as people supply them: how each is laid out, read, and written again.

Each folder imports only those before it: samples, formats, tables, annotations, containers,
writers, inputs.
"""
