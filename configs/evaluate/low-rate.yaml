# The adaptive attacks of Qi et al. (2023) at 0.3%, with as much cover. For all of CIFAR-10.
title: Low-rate adaptive attacks against the default preset, without a reference
source: dog
target: airplane
victims: 2
attacks:
  adaptive-blend: {budget: 0.003, cover: 0.003}
  adaptive-patch: {budget: 0.003, cover: 0.003}
references:
  none: {detector: none}
defences:
  default: {use: mendata}
