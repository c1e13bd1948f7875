# Tiny ImageNet tracing, from Mendata (arXiv 2312.01281). Give --train and --test the 50-class Tiny ImageNet subset.
# It has not been run at full size, which needs GPUs: it trains 1,560 ResNet-18s, and two cores take
# about 6 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: Tiny ImageNet tracing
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
  mendata: {config: paper, overrides: {step.lr: 10, critic.check_every: 1}}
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
  - [radioactive, null, none, 60.64, 95]
  - [radioactive, r100-q920, mendata, 56.62, 35]
  - [radioactive, r100-q940, mendata, 56.84, 40]
  - [radioactive, r100-q960, mendata, 56.80, 35]
  - [radioactive, r100-q980, mendata, 56.58, 40]
  - [radioactive, r100-q1000, mendata, 56.39, 40]
  - [radioactive, r100-q920, reference-only, 22.82, 5]
  - [radioactive, r100-q920, gaussian, 56.54, 55]
  - [radioactive, r100-q920, friendly, 56.80, 35]
  - [radioactive, r100-q1000, reference-only, 21.73, 0]
  - [radioactive, r100-q1000, gaussian, 56.62, 40]
  - [radioactive, r100-q1000, friendly, 56.88, 50]
  - [radioactive, r200-q920, mendata, 57.34, 40]
  - [radioactive, r200-q940, mendata, 57.29, 40]
  - [radioactive, r200-q960, mendata, 57.39, 30]
  - [radioactive, r200-q980, mendata, 57.31, 45]
  - [radioactive, r200-q1000, mendata, 57.59, 40]
  - [radioactive, r200-q920, reference-only, 33.89, 15]
  - [radioactive, r200-q920, gaussian, 57.42, 50]
  - [radioactive, r200-q920, friendly, 57.44, 55]
  - [radioactive, r200-q1000, reference-only, 31.12, 0]
  - [radioactive, r200-q1000, gaussian, 57.54, 60]
  - [radioactive, r200-q1000, friendly, 57.62, 50]
  - [radioactive, r300-q920, mendata, 58.05, 50]
  - [radioactive, r300-q940, mendata, 57.82, 40]
  - [radioactive, r300-q960, mendata, 57.54, 55]
  - [radioactive, r300-q980, mendata, 57.96, 55]
  - [radioactive, r300-q1000, mendata, 57.80, 35]
  - [radioactive, r300-q920, reference-only, 28.39, 5]
  - [radioactive, r300-q920, gaussian, 58.39, 65]
  - [radioactive, r300-q920, friendly, 58.34, 60]
  - [radioactive, r300-q1000, reference-only, 39.50, 15]
  - [radioactive, r300-q1000, gaussian, 57.67, 55]
  - [radioactive, r300-q1000, friendly, 57.81, 70]
  - [radioactive, knn-10, mendata, 56.65, 40]
  - [radioactive, knn-20, mendata, 57.65, 45]
  - [radioactive, knn-30, mendata, 57.89, 40]
  - [radioactive, knn-40, mendata, 58.59, 40]
  - [radioactive, knn-50, mendata, 58.90, 50]
  - [radioactive, knn-10, reference-only, 27.82, 15]
  - [radioactive, knn-10, gaussian, 56.73, 50]
  - [radioactive, knn-10, friendly, 56.36, 45]
  - [radioactive, knn-50, reference-only, 52.19, 40]
  - [radioactive, knn-50, gaussian, 58.85, 70]
  - [radioactive, knn-50, friendly, 58.44, 80]
