# What the paper leaves unstated. Use with --config paper.
space:
  extractor.size: [32, 64]
  step.batch: [128, 256]
  critic.hidden: [16, 64, 256]
  critic.reset: [false, true]
  rounds.patience: [null] # the paper's experiments name only the limit of 30 rounds
trials: 6
subset: 8750
canaries: # any attack of `mendata evaluate`. Each is planted in a class of its own
  sleeper-agent:
    {budget: 0.03, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
