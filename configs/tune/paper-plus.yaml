# A search for the `paper-plus` preset. Use with --config paper-plus.
space:
  step.size: {loguniform: [0.75, 3]}
  step.beta: [2, 3, 4]
  rounds.limit: [4, 6, 8]
trials: 12
subset: 11250
canaries:
  sleeper-agent:
    {budget: 0.03, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
