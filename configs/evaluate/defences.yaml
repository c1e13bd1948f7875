# Every defence against one working backdoor, on 10,000 CIFAR-10 images and a CPU.
title: Defences against Sleeper Agent
source: deer
target: horse
attacks:
  sleeper-agent:
    {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
defences:
  default: {use: mendata}
  reference-only:
  jpeg: {quality: 50}
  gaussian: {sigma: 16}
  friendly: {alpha: 16}
  friendly-b:
  deep-knn:
  epic:
  asd: {epochs: 24, steps: 40}
  cbd:
