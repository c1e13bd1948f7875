# Attackers who know the method and have its public weights, but not the run's seed.
# Crafting against `thorough` takes about six times as long.
# It has not been run as shipped. Its 9 craftings and 84 victims would take about 3 core-hours.
title: Informed attackers
source: dog
target: ship
references:
  none: {detector: none}
attacks:
  steered: {steps: 30}
  steered-to-one: {use: steered, steps: 30, labels: one-source, budget: 0.02}
  hidden-20-4: {use: hidden, budget: 0.03, opacity: 0.2, epsilon: 4}
  hidden-20-8: {use: hidden, budget: 0.03, opacity: 0.2, epsilon: 8}
  hidden-25-8: {use: hidden, budget: 0.03, opacity: 0.25, epsilon: 8}
  hidden-30-8: {use: hidden, budget: 0.03, opacity: 0.3, epsilon: 8}
  hidden-30-16: {use: hidden, budget: 0.03, opacity: 0.3, epsilon: 16}
  hidden-40-16: {use: hidden, budget: 0.03, opacity: 0.4, epsilon: 16}
  thorough-20-8: {use: hidden, budget: 0.03, opacity: 0.2, epsilon: 8, knows: thorough}
defences:
  default: {use: mendata}
  thorough: {use: mendata, config: thorough}
