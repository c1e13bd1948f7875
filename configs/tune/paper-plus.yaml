# A search for the `paper-plus` preset. Use with --config paper-plus.
space:
  step.size: {loguniform: [1, 3]}
  step.beta: [2, 2.5, 3]
  rounds.limit: [4, 5, 6]
trials: 12
subset: 11250
canaries:
  sleeper-agent:
    {budget: 0.03, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
