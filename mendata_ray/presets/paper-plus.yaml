# Mendata's critic, one for each class, which leaves out what the reference lacks.
action: quarantine
extractor: {name: spectrum}
critic:
  kind: per-class
  hidden: 64
  max_steps: 300
rounds:
  limit: 6
