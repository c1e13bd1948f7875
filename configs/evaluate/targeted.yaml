# The paper's second claim, at its own size: all of CIFAR-10, a trusted tenth and 1% poison.
# Each crafting is for another image.
title: Gradient Matching
crafts: 3
victims: 1
victim: {network: resnet18, compile: true, gpus: 0.25}
attacks:
  gradient-matching: {restarts: 2}
defences:
  paper: {use: mendata, config: paper, control: true}
  paper-plus: {use: mendata, config: paper-plus, control: true}
  default: {use: mendata}
scales:
  desk: # for a CPU
    source: deer
    target: horse
    crafts: 4
    subset: {train: 10000}
    victim: {network: small, compile: false}
    attacks:
      gradient-matching: false
      focused-matching: {budget: 0.03, steps: 60, trajectory: 5, ensemble: 3, runner_up: true}
