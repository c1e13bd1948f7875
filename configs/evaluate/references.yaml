# Both presets as the reference gets smaller and dirtier. `--scale faint` lowers ε instead.
title: Weaker references and fainter poison
source: dog
target: deer
victims: 3
attacks:
  sleeper-agent: &sleeper
    {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
references:
  clean: {r: 0.1}
  small: {r: 0.025}
  dirty: {r: 0.1, q: 0.99}
  knn: {detector: knn-kappa, r: 0.1}
defences:
  default: {use: mendata}
  paper-spectrum: {use: mendata, config: configs/paper-spectrum.yaml}
scales:
  faint:
    attacks:
      sleeper-agent: false
      epsilon-12: {<<: *sleeper, use: sleeper-agent, epsilon: 12}
      epsilon-8: {<<: *sleeper, use: sleeper-agent, epsilon: 8}
    references: [clean]
