"""Feature tables for testing the critics without Ray."""

import numpy as np

from mendata_ray.method.samples.table import UNTOUCHED, Table


def table_of(features, reference, labels=None, rows=None, classes=None):
    n = len(features)
    labels = np.zeros(n, np.int32) if labels is None else np.asarray(labels, np.int32)
    rows = np.arange(n) if rows is None else rows
    touched = np.full(n, UNTOUCHED, np.int16)
    features = np.array(features, np.float32)
    return Table(
        rows, rows, features, labels, reference, ~reference, touched, classes or labels.max() + 1
    )
