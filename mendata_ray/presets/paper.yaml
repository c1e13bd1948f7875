# Mendata as published (arXiv 2312.01281), at its settings for poisoned CIFAR-10.
# The keys without a symbol are not in the paper: docs/method.md says how they were chosen.
action: perturb
extractor:
  name: resnet18
  weights: imagenet
  size: 64
critic:
  kind: neural
  penalty: 10 # ν
  batch: 256 # m
  lr: 0.001 # l_h
  check_every: 20 # t
  tolerance: 0.01
selection:
  rho: 0.05 # ρ
step:
  kind: gradient
  lr: 2 # l_δ
  batch: 256
  decay: 0 # λ
  beta: 2 # β
rounds:
  limit: 30
  patience: 5
detector:
  method: knn-kappa
