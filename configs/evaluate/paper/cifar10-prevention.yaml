# CIFAR-10 training-time defences, from Mendata (arXiv 2312.01281). Give --train and --test CIFAR-10.
# It has not been run at full size, which needs GPUs: it trains 300 ResNet-18s, and two cores take
# about 13 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: CIFAR-10 training-time defences
crafts: 20
victims: 1
victim: {network: resnet18, epochs: 40}
attacks:
  gradient-matching: {}
  sleeper-agent: {choose: random}
defences:
  mendata: {config: paper}
  deep-knn: {}
  friendly-b: {}
  epic: {}
  asd: {}
  cbd: {}
scales:
  desk:
    crafts: 1
    victims: 3
    subset: {train: 10000}
    victim: {network: small, epochs: 12}
    attacks.gradient-matching: {budget: 0.04, steps: 100, restarts: 1, retrains: 1, trajectory: 5}
    attacks.sleeper-agent: {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1}
    defences.asd: {epochs: 24, steps: 40}
  smoke:
    crafts: 1
    subset: {train: 1000, test: 500}
    victim: {network: small, epochs: 2}
    attacks.gradient-matching: {steps: 1, restarts: 1}
    attacks.sleeper-agent: {steps: 2, retrains: 1}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1, rounds.limit: 2}
    defences.asd: {epochs: 4, steps: 2}
    defences.friendly-b: {steps: 1}
published: # attack, reference, defence, accuracy, attack success
  - [gradient-matching, clean, deep-knn, 86.36, 15]
  - [sleeper-agent, clean, deep-knn, 86.30, 9.67]
  - [gradient-matching, clean, friendly-b, 88.49, 0]
  - [sleeper-agent, clean, friendly-b, 87.77, 12.87]
  - [gradient-matching, clean, epic, 88.42, 25]
  - [sleeper-agent, clean, epic, 88.43, 16.12]
  - [gradient-matching, clean, asd, 78.75, 10]
  - [sleeper-agent, clean, asd, 79.03, 17.56]
  - [gradient-matching, clean, cbd, 92.84, 85]
  - [sleeper-agent, clean, cbd, 92.78, 86.70]
  - [gradient-matching, clean, mendata, 91.44, 0]
  - [sleeper-agent, clean, mendata, 91.30, 2.76]
