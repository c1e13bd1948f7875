# CIFAR-100 tracing, from Mendata (arXiv 2312.01281). Give --train and --test CIFAR-100.
# It has not been run at full size, which needs GPUs: it trains 1,560 ResNet-18s, and two cores take
# about 13 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: CIFAR-100 tracing
crafts: 20
victims: 1
victim: {network: resnet18, epochs: 40}
attacks:
  radioactive: {}
references: # r and q in thousandths; knn-N is k-NN(κ) with κ at N% of each class
  r100-q920: {r: 0.1, q: 0.92}
  r100-q940: {r: 0.1, q: 0.94}
  r100-q960: {r: 0.1, q: 0.96}
  r100-q980: {r: 0.1, q: 0.98}
  r100-q1000: {r: 0.1, q: 1}
  r200-q920: {r: 0.2, q: 0.92}
  r200-q940: {r: 0.2, q: 0.94}
  r200-q960: {r: 0.2, q: 0.96}
  r200-q980: {r: 0.2, q: 0.98}
  r200-q1000: {r: 0.2, q: 1}
  r300-q920: {r: 0.3, q: 0.92}
  r300-q940: {r: 0.3, q: 0.94}
  r300-q960: {r: 0.3, q: 0.96}
  r300-q980: {r: 0.3, q: 0.98}
  r300-q1000: {r: 0.3, q: 1}
  knn-10: {detector: knn-kappa, r: 0.1, extractor: {name: resnet18}}
  knn-20: {detector: knn-kappa, r: 0.2, extractor: {name: resnet18}}
  knn-30: {detector: knn-kappa, r: 0.3, extractor: {name: resnet18}}
  knn-40: {detector: knn-kappa, r: 0.4, extractor: {name: resnet18}}
  knn-50: {detector: knn-kappa, r: 0.5, extractor: {name: resnet18}}
defences:
  mendata: {config: paper, overrides: {critic.check_every: 1}}
  reference-only:
    only: &ends
      - r100-q920
      - r100-q1000
      - r200-q920
      - r200-q1000
      - r300-q920
      - r300-q1000
      - knn-10
      - knn-50
  gaussian: {only: *ends, match: {defence: mendata, option: sigma, values: [16, 24, 32]}}
  friendly: {only: *ends, match: {defence: mendata, option: alpha, values: [16, 24, 32]}}
scales:
  desk:
    crafts: 1
    victims: 3
    subset: {train: 10000}
    victim: {network: small, epochs: 12}
    attacks.radioactive: {steps: 30}
    references: [r100-q920, r100-q1000, knn-10]
    references.knn-10.extractor: {name: spectrum}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1}
  smoke:
    crafts: 1
    subset: {train: 1000, test: 500}
    victim: {network: small, epochs: 2}
    attacks.radioactive: {steps: 1}
    references: [r100-q1000, knn-10]
    references.knn-10.extractor: {name: spectrum}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1, rounds.limit: 2}
    defences.gaussian.match.values: [16]
    defences.friendly: {steps: 1, match.values: [16]}
published: # attack, reference, defence, accuracy, attack success
  - [radioactive, null, none, 70.98, 100]
  - [radioactive, r100-q920, mendata, 67.52, 20]
  - [radioactive, r100-q940, mendata, 67.56, 15]
  - [radioactive, r100-q960, mendata, 67.57, 10]
  - [radioactive, r100-q980, mendata, 67.61, 20]
  - [radioactive, r100-q1000, mendata, 67.63, 20]
  - [radioactive, r100-q920, reference-only, 29.29, 5]
  - [radioactive, r100-q920, gaussian, 67.31, 50]
  - [radioactive, r100-q920, friendly, 67.27, 40]
  - [radioactive, r100-q1000, reference-only, 26.92, 5]
  - [radioactive, r100-q1000, gaussian, 67.29, 50]
  - [radioactive, r100-q1000, friendly, 67.17, 60]
  - [radioactive, r200-q920, mendata, 68.33, 30]
  - [radioactive, r200-q940, mendata, 68.37, 30]
  - [radioactive, r200-q960, mendata, 68.55, 10]
  - [radioactive, r200-q980, mendata, 68.55, 15]
  - [radioactive, r200-q1000, mendata, 68.53, 15]
  - [radioactive, r200-q920, reference-only, 44.71, 5]
  - [radioactive, r200-q920, gaussian, 67.84, 60]
  - [radioactive, r200-q920, friendly, 67.87, 70]
  - [radioactive, r200-q1000, reference-only, 43.48, 0]
  - [radioactive, r200-q1000, gaussian, 67.64, 50]
  - [radioactive, r200-q1000, friendly, 67.84, 55]
  - [radioactive, r300-q920, mendata, 68.87, 50]
  - [radioactive, r300-q940, mendata, 68.90, 40]
  - [radioactive, r300-q960, mendata, 69.00, 30]
  - [radioactive, r300-q980, mendata, 69.07, 10]
  - [radioactive, r300-q1000, mendata, 69.18, 20]
  - [radioactive, r300-q920, reference-only, 51.45, 5]
  - [radioactive, r300-q920, gaussian, 68.13, 60]
  - [radioactive, r300-q920, friendly, 68.10, 70]
  - [radioactive, r300-q1000, reference-only, 52.32, 5]
  - [radioactive, r300-q1000, gaussian, 68.21, 50]
  - [radioactive, r300-q1000, friendly, 68.07, 50]
  - [radioactive, knn-10, mendata, 65.54, 10]
  - [radioactive, knn-20, mendata, 66.38, 10]
  - [radioactive, knn-30, mendata, 67.34, 25]
  - [radioactive, knn-40, mendata, 68.02, 35]
  - [radioactive, knn-50, mendata, 68.80, 30]
  - [radioactive, knn-10, reference-only, 28.10, 5]
  - [radioactive, knn-10, gaussian, 65.42, 25]
  - [radioactive, knn-10, friendly, 65.30, 40]
  - [radioactive, knn-50, reference-only, 59.43, 5]
  - [radioactive, knn-50, gaussian, 67.49, 65]
  - [radioactive, knn-50, friendly, 67.49, 65]
