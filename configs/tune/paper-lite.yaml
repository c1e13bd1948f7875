# A search for the `paper-lite` preset. Use with --config paper-lite.
space:
  extractor.layer: [blocks.1, blocks.2, blocks.4, blocks.7]
  extractor.size: [64, 128]
  step.lr: {loguniform: [0.005, 0.3]}
  step.beta: [1, 2, 3]
trials: 16
subset: 11250
canaries:
  sleeper-agent:
    {budget: 0.03, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
