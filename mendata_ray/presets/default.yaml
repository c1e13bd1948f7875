# Three views, and a remedy for each finding: the defaults of config.py, so nothing to change.
critic: {kind: groups}
step: {kind: filter}
