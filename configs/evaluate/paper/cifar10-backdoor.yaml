# CIFAR-10 backdoor, from Mendata (arXiv 2312.01281). Give --train and --test CIFAR-10.
# It has not been run at full size, which needs GPUs: it trains 1,560 ResNet-18s, and two cores take
# about 13 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: CIFAR-10 backdoor
crafts: 20
victims: 1
victim: {network: resnet18, epochs: 40}
attacks:
  sleeper-agent: {choose: random}
references: # r and q in thousandths; knn-N is k-NN(κ) with κ at N% of each class
  r100-q991: {r: 0.1, q: 0.991}
  r100-q993: {r: 0.1, q: 0.993}
  r100-q995: {r: 0.1, q: 0.995}
  r100-q998: {r: 0.1, q: 0.998}
  r100-q1000: {r: 0.1, q: 1}
  r200-q991: {r: 0.2, q: 0.991}
  r200-q993: {r: 0.2, q: 0.993}
  r200-q995: {r: 0.2, q: 0.995}
  r200-q998: {r: 0.2, q: 0.998}
  r200-q1000: {r: 0.2, q: 1}
  r300-q991: {r: 0.3, q: 0.991}
  r300-q993: {r: 0.3, q: 0.993}
  r300-q995: {r: 0.3, q: 0.995}
  r300-q998: {r: 0.3, q: 0.998}
  r300-q1000: {r: 0.3, q: 1}
  knn-10: {detector: knn-kappa, r: 0.1, extractor: {name: resnet18}}
  knn-20: {detector: knn-kappa, r: 0.2, extractor: {name: resnet18}}
  knn-40: {detector: knn-kappa, r: 0.4, extractor: {name: resnet18}}
  knn-60: {detector: knn-kappa, r: 0.6, extractor: {name: resnet18}}
  knn-80: {detector: knn-kappa, r: 0.8, extractor: {name: resnet18}}
defences:
  mendata: {config: paper}
  reference-only:
    only: &ends
      - r100-q991
      - r100-q1000
      - r200-q991
      - r200-q1000
      - r300-q991
      - r300-q1000
      - knn-10
      - knn-80
  gaussian: {only: *ends, match: {defence: mendata, option: sigma, values: [16, 24, 32]}}
  friendly: {only: *ends, match: {defence: mendata, option: alpha, values: [16, 24, 32]}}
scales:
  desk:
    crafts: 1
    victims: 3
    subset: {train: 10000}
    victim: {network: small, epochs: 12}
    attacks.sleeper-agent: {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
    references: [r100-q991, r100-q1000, knn-10]
    references.knn-10.extractor: {name: spectrum}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1}
  smoke:
    crafts: 1
    subset: {train: 1000, test: 500}
    victim: {network: small, epochs: 2}
    attacks.sleeper-agent: {steps: 2, retrains: 1}
    references: [r100-q1000, knn-10]
    references.knn-10.extractor: {name: spectrum}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1, rounds.limit: 2}
    defences.gaussian.match.values: [16]
    defences.friendly: {steps: 1, match.values: [16]}
published: # attack, reference, defence, accuracy, attack success
  - [sleeper-agent, null, none, 91.93, 89.47]
  - [sleeper-agent, r100-q991, mendata, 91.20, 7.48]
  - [sleeper-agent, r100-q993, mendata, 91.57, 10.34]
  - [sleeper-agent, r100-q995, mendata, 91.36, 12.02]
  - [sleeper-agent, r100-q998, mendata, 91.33, 5.03]
  - [sleeper-agent, r100-q1000, mendata, 91.30, 2.76]
  - [sleeper-agent, r100-q991, reference-only, 58.55, 6.24]
  - [sleeper-agent, r100-q991, gaussian, 90.35, 35.73]
  - [sleeper-agent, r100-q991, friendly, 89.81, 31.58]
  - [sleeper-agent, r100-q1000, reference-only, 56.05, 6.55]
  - [sleeper-agent, r100-q1000, gaussian, 90.55, 35.76]
  - [sleeper-agent, r100-q1000, friendly, 89.88, 37.15]
  - [sleeper-agent, r200-q991, mendata, 91.83, 23.84]
  - [sleeper-agent, r200-q993, mendata, 91.84, 14.37]
  - [sleeper-agent, r200-q995, mendata, 91.81, 7.66]
  - [sleeper-agent, r200-q998, mendata, 91.85, 3.82]
  - [sleeper-agent, r200-q1000, mendata, 91.84, 2.24]
  - [sleeper-agent, r200-q991, reference-only, 72.84, 5.45]
  - [sleeper-agent, r200-q991, gaussian, 90.63, 35.59]
  - [sleeper-agent, r200-q991, friendly, 90.18, 38.5]
  - [sleeper-agent, r200-q1000, reference-only, 72.50, 3.28]
  - [sleeper-agent, r200-q1000, gaussian, 90.70, 35.55]
  - [sleeper-agent, r200-q1000, friendly, 90.24, 34.95]
  - [sleeper-agent, r300-q991, mendata, 91.94, 31.94]
  - [sleeper-agent, r300-q993, mendata, 91.77, 21.79]
  - [sleeper-agent, r300-q995, mendata, 92.00, 19.78]
  - [sleeper-agent, r300-q998, mendata, 92.01, 5.70]
  - [sleeper-agent, r300-q1000, mendata, 91.94, 2.59]
  - [sleeper-agent, r300-q991, reference-only, 76.13, 5.02]
  - [sleeper-agent, r300-q991, gaussian, 90.97, 40.84]
  - [sleeper-agent, r300-q991, friendly, 90.48, 39.25]
  - [sleeper-agent, r300-q1000, reference-only, 72.12, 4.26]
  - [sleeper-agent, r300-q1000, gaussian, 90.99, 40.52]
  - [sleeper-agent, r300-q1000, friendly, 90.53, 41.32]
  - [sleeper-agent, knn-10, mendata, 86.26, 4.95]
  - [sleeper-agent, knn-20, mendata, 86.75, 5.15]
  - [sleeper-agent, knn-40, mendata, 88.19, 5.07]
  - [sleeper-agent, knn-60, mendata, 89.60, 4.99]
  - [sleeper-agent, knn-80, mendata, 90.81, 8.44]
  - [sleeper-agent, knn-10, reference-only, 52.11, 6.26]
  - [sleeper-agent, knn-10, gaussian, 86.55, 4.19]
  - [sleeper-agent, knn-10, friendly, 86.35, 7.51]
  - [sleeper-agent, knn-80, reference-only, 89.02, 13.38]
  - [sleeper-agent, knn-80, gaussian, 90.36, 39.08]
  - [sleeper-agent, knn-80, friendly, 90.74, 57.39]
