# The paper's second claim, on 10,000 CIFAR-10 images. Each crafting is for another image.
title: Gradient Matching
source: deer
target: horse
crafts: 10
victims: 1
attacks:
  focused-matching: {budget: 0.03, steps: 60, trajectory: 5, ensemble: 3, runner_up: true}
defences:
  paper: {use: mendata, config: paper, control: true}
  paper-plus: {use: mendata, config: paper-plus, control: true}
  default: {use: mendata, control: true}
