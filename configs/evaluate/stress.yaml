# The default preset where users will be. Each scale is one situation; docs/results.md runs them.
title: The default preset under stress
source: 5
target: 4
victims: 2
attacks:
  badnets: {budget: 0.02}
defences:
  default: {use: mendata}
scales:
  rare:
    attacks.badnets.budget: 0.005
  uneven:
    subset.class_sizes: [0.2, 1, 0.5]
  unlabelled:
    attacks.badnets.budget: 0.01
    defences.default.overrides: {data.label: none}
