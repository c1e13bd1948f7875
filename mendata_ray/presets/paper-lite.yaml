# Mendata as published, on a layer of EfficientNet-Lite0.
# The layer, size, l_δ and β are the best that configs/tune/paper-lite.yaml found.
action: perturb
extractor:
  name: efficientnet-lite0
  layer: blocks.7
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
  lr: 0.072 # l_δ
  decay: 0 # λ
  beta: 3 # β
rounds:
  limit: 30
  patience: 5
detector:
  method: knn-kappa
