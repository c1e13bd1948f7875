# CIFAR-100 tracing with a smaller ε, from Mendata (arXiv 2312.01281). Give --train and --test CIFAR-100.
# It has not been run at full size, which needs GPUs: it trains 140 ResNet-18s, and two cores take
# about 13 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: CIFAR-100 tracing with a smaller ε
crafts: 20
victims: 1
victim: {network: resnet18, epochs: 40}
attacks:
  tracing-8: {use: radioactive, epsilon: 8}
  tracing-5: {use: radioactive, epsilon: 5}
  tracing-2: {use: radioactive, epsilon: 2}
defences:
  mendata: {config: paper, overrides: {critic.check_every: 1}}
scales:
  desk:
    crafts: 1
    victims: 3
    subset: {train: 10000}
    victim: {network: small, epochs: 12}
    attacks.tracing-8: {steps: 30}
    attacks.tracing-5: {steps: 30}
    attacks.tracing-2: {steps: 30}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1}
  smoke:
    crafts: 1
    subset: {train: 1000, test: 500}
    victim: {network: small, epochs: 2}
    attacks.tracing-8: {steps: 1}
    attacks.tracing-5: {steps: 1}
    attacks.tracing-2: {steps: 1}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1, rounds.limit: 2}
published: # attack, reference, defence, accuracy, attack success
  - [tracing-8, null, none, 71.24, 100]
  - [tracing-8, clean, mendata, 67.57, 30]
  - [tracing-5, null, none, 71.76, 100]
  - [tracing-5, clean, mendata, 68.70, 25]
  - [tracing-2, null, none, 72.64, 40]
  - [tracing-2, clean, mendata, 67.52, 0]
