# The published step depends on the extractor's scale. Use with --config configs/paper-spectrum.yaml.
space:
  step.lr: {loguniform: [1e-2, 1e1]}
  selection.rho: [0.02, 0.05, 0.1]
trials: 12
canaries: # any attack of `mendata evaluate`. Each is planted in a class of its own
  sleeper-agent: {budget: 0.03, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner}
  blended: {budget: 0.02, opacity: 0.2}
