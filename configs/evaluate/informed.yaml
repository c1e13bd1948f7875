# Attackers who know the method and have its public weights. Needs the `rivals` extra.
title: Informed attackers against the default preset
source: dog
target: ship
attacks:
  steered:
  steered-to-one: {use: steered, labels: one-source, budget: 0.02}
  hidden-faint: {use: hidden}
  hidden: {budget: 0.03, opacity: 0.3, epsilon: 4}
  hidden-bold: {use: hidden, budget: 0.03, opacity: 0.4}
defences:
  default: {use: mendata}
  strength: {use: mendata, overrides: {strength: 0.05}, only: [hidden]}
  paper-lite: {use: mendata, config: paper-lite, only: [hidden]}
  activation-clustering: {only: [hidden]}
