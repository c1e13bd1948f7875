# `default` beside the detectors that users can install, on 10,000 CIFAR-10 images and a CPU.
# Needs the `rivals` extra.
title: Installable detectors
source: deer
target: horse
attacks:
  badnets: {budget: 0.01}
  photo-blend: {budget: 0.03, opacity: 0.35}
  adaptive-blend: {budget: 0.04, cover: 0.02, opacity: 0.35}
  stripes: {budget: 0.03}
  sleeper-agent:
    {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
references:
  none: {detector: none}
  tenth: {r: 0.1}
defences:
  default: {use: mendata}
  spectral-signatures: {only: none}
  # Its best chance: the paper's own score, and the most of a class that these poisons are.
  spectral-signatures-centred: {use: spectral-signatures, centred: true, expected: 0.3, only: none}
  activation-clustering: {only: none}
  cleanlab: {only: none}
