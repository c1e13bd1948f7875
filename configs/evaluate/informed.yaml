# Attackers who know the method and have its public weights.
title: Informed attackers against the default preset
source: dog
target: ship
attacks:
  steered:
  steered-to-one: {use: steered, labels: one-source, budget: 0.02}
  hidden:
defences:
  default: {use: mendata}
