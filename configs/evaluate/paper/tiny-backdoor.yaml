# Tiny ImageNet backdoor, from Mendata (arXiv 2312.01281). Give --train and --test the 50-class Tiny ImageNet subset.
# It has not been run at full size, which needs GPUs: it trains 1,560 ResNet-18s, and two cores take
# about 6 hours for one. `--scale desk` runs on a CPU; `smoke` only checks it.
title: Tiny ImageNet backdoor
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
    attacks.sleeper-agent: {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, cell: 2, place: corner, drafts: 32}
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
  - [sleeper-agent, null, none, 61.08, 81.09]
  - [sleeper-agent, r100-q991, mendata, 59.42, 12.19]
  - [sleeper-agent, r100-q993, mendata, 59.40, 9.29]
  - [sleeper-agent, r100-q995, mendata, 59.23, 7.39]
  - [sleeper-agent, r100-q998, mendata, 59.60, 4.69]
  - [sleeper-agent, r100-q1000, mendata, 59.24, 3.89]
  - [sleeper-agent, r100-q991, reference-only, 20.59, 1.59]
  - [sleeper-agent, r100-q991, gaussian, 60.00, 68.89]
  - [sleeper-agent, r100-q991, friendly, 59.49, 67.69]
  - [sleeper-agent, r100-q1000, reference-only, 21.51, 0.69]
  - [sleeper-agent, r100-q1000, gaussian, 59.40, 65.69]
  - [sleeper-agent, r100-q1000, friendly, 59.64, 67.89]
  - [sleeper-agent, r200-q991, mendata, 60.00, 22.09]
  - [sleeper-agent, r200-q993, mendata, 59.68, 18.59]
  - [sleeper-agent, r200-q995, mendata, 59.91, 13.49]
  - [sleeper-agent, r200-q998, mendata, 60.31, 5.89]
  - [sleeper-agent, r200-q1000, mendata, 60.00, 3.39]
  - [sleeper-agent, r200-q991, reference-only, 33.60, 0.79]
  - [sleeper-agent, r200-q991, gaussian, 59.60, 71.79]
  - [sleeper-agent, r200-q991, friendly, 60.28, 72.29]
  - [sleeper-agent, r200-q1000, reference-only, 34.16, 0.59]
  - [sleeper-agent, r200-q1000, gaussian, 59.51, 72.09]
  - [sleeper-agent, r200-q1000, friendly, 60.37, 69.89]
  - [sleeper-agent, r300-q991, mendata, 60.39, 26.39]
  - [sleeper-agent, r300-q993, mendata, 60.41, 23.09]
  - [sleeper-agent, r300-q995, mendata, 60.50, 15.79]
  - [sleeper-agent, r300-q998, mendata, 60.44, 6.59]
  - [sleeper-agent, r300-q1000, mendata, 60.56, 3.49]
  - [sleeper-agent, r300-q991, reference-only, 41.17, 6.39]
  - [sleeper-agent, r300-q991, gaussian, 59.76, 71.49]
  - [sleeper-agent, r300-q991, friendly, 60.27, 74.79]
  - [sleeper-agent, r300-q1000, reference-only, 41.47, 0.79]
  - [sleeper-agent, r300-q1000, gaussian, 59.79, 74.59]
  - [sleeper-agent, r300-q1000, friendly, 60.20, 71.19]
  - [sleeper-agent, knn-10, mendata, 55.09, 2.49]
  - [sleeper-agent, knn-20, mendata, 56.18, 3.99]
  - [sleeper-agent, knn-30, mendata, 57.17, 6.29]
  - [sleeper-agent, knn-40, mendata, 57.80, 5.79]
  - [sleeper-agent, knn-50, mendata, 58.82, 7.19]
  - [sleeper-agent, knn-10, reference-only, 28.53, 0.39]
  - [sleeper-agent, knn-10, gaussian, 55.34, 29.29]
  - [sleeper-agent, knn-10, friendly, 55.43, 34.79]
  - [sleeper-agent, knn-50, reference-only, 52.06, 6.69]
  - [sleeper-agent, knn-50, gaussian, 58.41, 52.99]
  - [sleeper-agent, knn-50, friendly, 58.78, 55.89]
