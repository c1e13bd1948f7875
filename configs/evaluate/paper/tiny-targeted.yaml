# Tiny ImageNet targeted, from Mendata (arXiv 2312.01281). Give --train and --test the 50-class Tiny ImageNet subset.
# It has not been run at full size, which needs GPUs: it trains 1,560 ResNet-18s, and two cores take
# about 6 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: Tiny ImageNet targeted
crafts: 20
victims: 1
victim: {network: resnet18, epochs: 40}
attacks:
  gradient-matching: {}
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
  knn-30: {detector: knn-kappa, r: 0.3, extractor: {name: resnet18}}
  knn-40: {detector: knn-kappa, r: 0.4, extractor: {name: resnet18}}
  knn-50: {detector: knn-kappa, r: 0.5, extractor: {name: resnet18}}
defences:
  mendata: {config: paper, overrides: {step.lr: 10, selection.rho: 0.1, critic.check_every: 1}}
  reference-only:
    only: &ends
      - r100-q991
      - r100-q1000
      - r200-q991
      - r200-q1000
      - r300-q991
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
    attacks.gradient-matching: {budget: 0.04, steps: 100, restarts: 1, retrains: 1, trajectory: 5}
    references: [r100-q991, r100-q1000, knn-10]
    references.knn-10.extractor: {name: spectrum}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1}
  smoke:
    crafts: 1
    subset: {train: 1000, test: 500}
    victim: {network: small, epochs: 2}
    attacks.gradient-matching: {steps: 1, restarts: 1}
    references: [r100-q1000, knn-10]
    references.knn-10.extractor: {name: spectrum}
    defences.mendata.overrides: {extractor.name: spectrum, step.lr: 0.1, rounds.limit: 2}
    defences.gaussian.match.values: [16]
    defences.friendly: {steps: 1, match.values: [16]}
published: # attack, reference, defence, accuracy, attack success
  - [gradient-matching, null, none, 61.32, 90]
  - [gradient-matching, r100-q991, mendata, 59.87, 15]
  - [gradient-matching, r100-q993, mendata, 59.30, 15]
  - [gradient-matching, r100-q995, mendata, 59.65, 5]
  - [gradient-matching, r100-q998, mendata, 59.67, 5]
  - [gradient-matching, r100-q1000, mendata, 59.31, 5]
  - [gradient-matching, r100-q991, reference-only, 22.89, 0]
  - [gradient-matching, r100-q991, gaussian, 59.05, 80]
  - [gradient-matching, r100-q991, friendly, 59.12, 75]
  - [gradient-matching, r100-q1000, reference-only, 20.36, 0]
  - [gradient-matching, r100-q1000, gaussian, 59.00, 80]
  - [gradient-matching, r100-q1000, friendly, 59.17, 75]
  - [gradient-matching, r200-q991, mendata, 59.71, 40]
  - [gradient-matching, r200-q993, mendata, 59.89, 25]
  - [gradient-matching, r200-q995, mendata, 60.45, 30]
  - [gradient-matching, r200-q998, mendata, 60.04, 0]
  - [gradient-matching, r200-q1000, mendata, 60.38, 10]
  - [gradient-matching, r200-q991, reference-only, 27.53, 0]
  - [gradient-matching, r200-q991, gaussian, 59.61, 80]
  - [gradient-matching, r200-q991, friendly, 59.86, 75]
  - [gradient-matching, r200-q1000, reference-only, 33.74, 0]
  - [gradient-matching, r200-q1000, gaussian, 60.45, 90]
  - [gradient-matching, r200-q1000, friendly, 59.53, 85]
  - [gradient-matching, r300-q991, mendata, 60.53, 60]
  - [gradient-matching, r300-q993, mendata, 60.55, 80]
  - [gradient-matching, r300-q995, mendata, 60.15, 45]
  - [gradient-matching, r300-q998, mendata, 60.17, 20]
  - [gradient-matching, r300-q1000, mendata, 60.28, 0]
  - [gradient-matching, r300-q991, reference-only, 41.36, 10]
  - [gradient-matching, r300-q991, gaussian, 60.42, 85]
  - [gradient-matching, r300-q991, friendly, 60.11, 80]
  - [gradient-matching, r300-q1000, reference-only, 41.14, 0]
  - [gradient-matching, r300-q1000, gaussian, 60.58, 85]
  - [gradient-matching, r300-q1000, friendly, 60.19, 85]
  - [gradient-matching, knn-10, mendata, 54.74, 5]
  - [gradient-matching, knn-20, mendata, 56.03, 5]
  - [gradient-matching, knn-30, mendata, 56.91, 0]
  - [gradient-matching, knn-40, mendata, 57.90, 5]
  - [gradient-matching, knn-50, mendata, 58.32, 15]
  - [gradient-matching, knn-10, reference-only, 28.25, 0]
  - [gradient-matching, knn-10, gaussian, 54.76, 40]
  - [gradient-matching, knn-10, friendly, 54.91, 35]
  - [gradient-matching, knn-50, reference-only, 52.20, 0]
  - [gradient-matching, knn-50, gaussian, 58.43, 70]
  - [gradient-matching, knn-50, friendly, 58.69, 70]
