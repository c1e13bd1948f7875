# Both presets as the reference gets smaller and dirtier, and as ε falls.
title: Weaker references and fainter poison
source: dog
target: deer
victims: 2
attacks:
  epsilon-16: &sleeper
    use: sleeper-agent
    budget: 0.02
    steps: 100
    retrains: 1
    trajectory: 5
    cell: 2
    place: corner
    drafts: 32
  epsilon-8: {<<: *sleeper, epsilon: 8}
references:
  clean: {r: 0.1}
  small: {r: 0.025}
  dirty: {r: 0.1, q: 0.99}
  knn: {detector: knn-kappa, r: 0.1}
defences:
  default: {use: mendata, only: [epsilon-16]}
  paper: {use: mendata, config: configs/paper-spectrum.yaml, only: [epsilon-16, clean, small, dirty]}
  default-8: {use: mendata, only: [epsilon-8, clean]}
  paper-8: {use: mendata, config: configs/paper-spectrum.yaml, only: [epsilon-8, clean]}
