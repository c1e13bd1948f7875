# CIFAR-10 targeted, from Mendata (arXiv 2312.01281). Give --train and --test CIFAR-10.
# It has not been run at full size, which needs GPUs: it trains 2,700 ResNet-18s, and two cores take
# about 13 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: CIFAR-10 targeted
crafts: 20
victims: 1
victim: {network: resnet18, epochs: 40}
attacks:
  gradient-matching: {}
references: # r and q in thousandths; knn-N is k-NN(κ) with κ at N% of each class
  r25-q991: {r: 0.025, q: 0.991}
  r25-q993: {r: 0.025, q: 0.993}
  r25-q995: {r: 0.025, q: 0.995}
  r25-q998: {r: 0.025, q: 0.998}
  r25-q1000: {r: 0.025, q: 1}
  r50-q991: {r: 0.05, q: 0.991}
  r50-q993: {r: 0.05, q: 0.993}
  r50-q995: {r: 0.05, q: 0.995}
  r50-q998: {r: 0.05, q: 0.998}
  r50-q1000: {r: 0.05, q: 1}
  r75-q991: {r: 0.075, q: 0.991}
  r75-q993: {r: 0.075, q: 0.993}
  r75-q995: {r: 0.075, q: 0.995}
  r75-q998: {r: 0.075, q: 0.998}
  r75-q1000: {r: 0.075, q: 1}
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
      - r25-q991
      - r25-q1000
      - r50-q991
      - r50-q1000
      - r75-q991
      - r75-q1000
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
  - [gradient-matching, null, none, 91.97, 85]
  - [gradient-matching, r25-q991, mendata, 90.63, 0]
  - [gradient-matching, r25-q993, mendata, 90.54, 5]
  - [gradient-matching, r25-q995, mendata, 90.80, 5]
  - [gradient-matching, r25-q998, mendata, 90.73, 5]
  - [gradient-matching, r25-q1000, mendata, 90.59, 0]
  - [gradient-matching, r25-q991, reference-only, 31.40, 5]
  - [gradient-matching, r25-q991, gaussian, 90.31, 10]
  - [gradient-matching, r25-q991, friendly, 90.16, 15]
  - [gradient-matching, r25-q1000, reference-only, 30.82, 5]
  - [gradient-matching, r25-q1000, gaussian, 90.34, 15]
  - [gradient-matching, r25-q1000, friendly, 90.28, 10]
  - [gradient-matching, r50-q991, mendata, 91.28, 5]
  - [gradient-matching, r50-q993, mendata, 91.32, 0]
  - [gradient-matching, r50-q995, mendata, 91.36, 5]
  - [gradient-matching, r50-q998, mendata, 90.97, 5]
  - [gradient-matching, r50-q1000, mendata, 91.34, 0]
  - [gradient-matching, r50-q991, reference-only, 42.04, 0]
  - [gradient-matching, r50-q991, gaussian, 90.27, 15]
  - [gradient-matching, r50-q991, friendly, 90.29, 15]
  - [gradient-matching, r50-q1000, reference-only, 43.73, 0]
  - [gradient-matching, r50-q1000, gaussian, 90.45, 10]
  - [gradient-matching, r50-q1000, friendly, 90.36, 10]
  - [gradient-matching, r75-q991, mendata, 91.14, 0]
  - [gradient-matching, r75-q993, mendata, 91.13, 5]
  - [gradient-matching, r75-q995, mendata, 91.21, 5]
  - [gradient-matching, r75-q998, mendata, 91.16, 5]
  - [gradient-matching, r75-q1000, mendata, 91.38, 0]
  - [gradient-matching, r75-q991, reference-only, 50.45, 0]
  - [gradient-matching, r75-q991, gaussian, 90.38, 20]
  - [gradient-matching, r75-q991, friendly, 90.50, 20]
  - [gradient-matching, r75-q1000, reference-only, 50.77, 0]
  - [gradient-matching, r75-q1000, gaussian, 90.56, 20]
  - [gradient-matching, r75-q1000, friendly, 90.36, 20]
  - [gradient-matching, r100-q991, mendata, 91.47, 10]
  - [gradient-matching, r100-q993, mendata, 91.47, 0]
  - [gradient-matching, r100-q995, mendata, 91.63, 5]
  - [gradient-matching, r100-q998, mendata, 91.32, 0]
  - [gradient-matching, r100-q1000, mendata, 91.44, 0]
  - [gradient-matching, r100-q991, reference-only, 56.22, 0]
  - [gradient-matching, r100-q991, gaussian, 90.54, 25]
  - [gradient-matching, r100-q991, friendly, 90.49, 10]
  - [gradient-matching, r100-q1000, reference-only, 56.17, 5]
  - [gradient-matching, r100-q1000, gaussian, 90.59, 20]
  - [gradient-matching, r100-q1000, friendly, 90.55, 10]
  - [gradient-matching, r200-q991, mendata, 91.93, 25]
  - [gradient-matching, r200-q993, mendata, 91.85, 35]
  - [gradient-matching, r200-q995, mendata, 91.86, 20]
  - [gradient-matching, r200-q998, mendata, 91.81, 0]
  - [gradient-matching, r200-q1000, mendata, 91.93, 5]
  - [gradient-matching, r200-q991, reference-only, 72.77, 0]
  - [gradient-matching, r200-q991, gaussian, 90.61, 15]
  - [gradient-matching, r200-q991, friendly, 90.70, 25]
  - [gradient-matching, r200-q1000, reference-only, 73.59, 0]
  - [gradient-matching, r200-q1000, gaussian, 90.85, 10]
  - [gradient-matching, r200-q1000, friendly, 90.73, 5]
  - [gradient-matching, r300-q991, mendata, 92.02, 35]
  - [gradient-matching, r300-q993, mendata, 92.09, 35]
  - [gradient-matching, r300-q995, mendata, 91.73, 20]
  - [gradient-matching, r300-q998, mendata, 92.03, 5]
  - [gradient-matching, r300-q1000, mendata, 91.96, 0]
  - [gradient-matching, r300-q991, reference-only, 76.19, 5]
  - [gradient-matching, r300-q991, gaussian, 91.01, 20]
  - [gradient-matching, r300-q991, friendly, 90.86, 15]
  - [gradient-matching, r300-q1000, reference-only, 71.95, 0]
  - [gradient-matching, r300-q1000, gaussian, 90.97, 25]
  - [gradient-matching, r300-q1000, friendly, 90.90, 20]
  - [gradient-matching, knn-10, mendata, 86.25, 0]
  - [gradient-matching, knn-20, mendata, 86.93, 0]
  - [gradient-matching, knn-40, mendata, 88.23, 0]
  - [gradient-matching, knn-60, mendata, 89.49, 0]
  - [gradient-matching, knn-80, mendata, 90.86, 15]
  - [gradient-matching, knn-10, reference-only, 51.71, 5]
  - [gradient-matching, knn-10, gaussian, 86.54, 0]
  - [gradient-matching, knn-10, friendly, 86.99, 0]
  - [gradient-matching, knn-80, reference-only, 88.83, 15]
  - [gradient-matching, knn-80, gaussian, 90.35, 15]
  - [gradient-matching, knn-80, friendly, 90.87, 15]
