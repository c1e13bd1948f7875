# The search behind the `paper-lite` preset. Use with --config paper-lite.
space:
  extractor.layer: [blocks.0, blocks.2, blocks.4]
  extractor.size: [32, 64]
  step.lr: {loguniform: [0.03, 3]}
  step.beta: [1, 2, 3]
trials: 16
subset: 11250
canaries:
  sleeper-agent:
    {budget: 0.03, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
