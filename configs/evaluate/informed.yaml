# Attackers who know the method and have its public weights, but not the run's seed.
# `draws` is the number of random patch views that they average over. With 0 they ignore that view.
title: Informed attackers
source: dog
target: ship
victims: 2
references:
  none: {detector: none}
attacks:
  network-30-8: {use: hidden, budget: 0.03, opacity: 0.3, epsilon: 8, draws: 0}
  hidden-30-8: {use: hidden, budget: 0.03, opacity: 0.3, epsilon: 8}
  hidden-40-8: {use: hidden, budget: 0.03, opacity: 0.4, epsilon: 8}
defences:
  default: {use: mendata}
