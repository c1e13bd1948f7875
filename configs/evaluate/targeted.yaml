# The paper's second claim, at its own size: all of CIFAR-10, a trusted tenth and 1% poison.
# Each crafting is for another image. It needs a GPU.
title: Gradient Matching
crafts: 3
victims: 1
victim: {network: resnet18, compile: true, gpus: 0.25}
attacks:
  gradient-matching: {restarts: 2}
defences:
  paper: {use: mendata, config: paper, control: true}
  paper-plus: {use: mendata, config: paper-plus, control: true}
  default: {use: mendata, control: true}
