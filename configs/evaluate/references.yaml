# The paper's method beside `default`, as its reference, ρ and β change. `--scale faint` lowers ε.
# That scale has not been run, and would take about 20 core-minutes.
title: References and settings of the paper's method
source: deer
target: horse
attacks:
  sleeper-agent: &sleeper
    {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
references:
  clean: {r: 0.1}
  small: {r: 0.025}
  large: {r: 0.3}
  dirty: {r: 0.1, q: 0.985}
  knn: {detector: knn-kappa, r: 0.1}
defences:
  default: {use: mendata, only: [clean, small, dirty]}
  paper: &paper {use: mendata, config: paper}
  rho-2: {<<: *paper, only: [clean], overrides: {selection.rho: 0.02}}
  rho-10: {<<: *paper, only: [clean], overrides: {selection.rho: 0.1}}
  beta-1: {<<: *paper, only: [clean], overrides: {step.beta: 1}}
scales:
  faint:
    attacks:
      sleeper-agent: false
      epsilon-12: {<<: *sleeper, use: sleeper-agent, epsilon: 12}
      epsilon-8: {<<: *sleeper, use: sleeper-agent, epsilon: 8}
    references: [clean]
    defences: [default, paper]
