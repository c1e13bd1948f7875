# CIFAR-10 with a smaller ε, from Mendata (arXiv 2312.01281). Give --train and --test CIFAR-10.
# It has not been run at full size, which needs GPUs: it trains 260 ResNet-18s, and two cores take
# about 13 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: CIFAR-10 with a smaller ε
crafts: 20
victims: 1
victim: {network: resnet18, epochs: 40}
attacks:
  targeted-12: {use: gradient-matching, epsilon: 12}
  targeted-8: {use: gradient-matching, epsilon: 8}
  targeted-4: {use: gradient-matching, epsilon: 4}
  backdoor-12: {use: sleeper-agent, epsilon: 12, choose: random}
  backdoor-8: {use: sleeper-agent, epsilon: 8, choose: random}
  backdoor-4: {use: sleeper-agent, epsilon: 4, choose: random}
defences:
  mendata: {config: paper}
scales:
  desk:
    crafts: 1
    victims: 3
    subset: {train: 10000}
    victim: {network: small, epochs: 12}
    attacks.targeted-12: {budget: 0.04, steps: 100, restarts: 1, retrains: 1, trajectory: 5}
    attacks.targeted-8: {budget: 0.04, steps: 100, restarts: 1, retrains: 1, trajectory: 5}
    attacks.targeted-4: {budget: 0.04, steps: 100, restarts: 1, retrains: 1, trajectory: 5}
    attacks.backdoor-12: {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
    attacks.backdoor-8: {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
    attacks.backdoor-4: {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1}
  smoke:
    crafts: 1
    subset: {train: 1000, test: 500}
    victim: {network: small, epochs: 2}
    attacks.targeted-12: {steps: 1, restarts: 1}
    attacks.targeted-8: {steps: 1, restarts: 1}
    attacks.targeted-4: {steps: 1, restarts: 1}
    attacks.backdoor-12: {steps: 2, retrains: 1}
    attacks.backdoor-8: {steps: 2, retrains: 1}
    attacks.backdoor-4: {steps: 2, retrains: 1}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1, rounds.limit: 2}
published: # attack, reference, defence, accuracy, attack success
  - [targeted-12, null, none, 92.08, 65]
  - [targeted-12, clean, mendata, 91.58, 0]
  - [targeted-8, null, none, 92.20, 45]
  - [targeted-8, clean, mendata, 91.49, 10]
  - [targeted-4, null, none, 92.15, 0]
  - [targeted-4, clean, mendata, 91.65, 0]
  - [backdoor-12, null, none, 91.95, 59.54]
  - [backdoor-12, clean, mendata, 91.07, 3.37]
  - [backdoor-8, null, none, 91.83, 36.01]
  - [backdoor-8, clean, mendata, 91.37, 8.41]
  - [backdoor-4, null, none, 91.94, 6.97]
  - [backdoor-4, clean, mendata, 91.26, 3.50]
