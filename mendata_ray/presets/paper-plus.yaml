# Mendata's loop, with a critic for each class and steps that only fade an image's own detail.
action: perturb
extractor: {name: spectrum}
critic:
  kind: per-class
  hidden: 64
  max_steps: 300
selection:
  rho: 0.05 # ρ
step:
  kind: fade
  size: 1.5 # grey levels RMS
  beta: 3 # β
rounds:
  limit: 4
detector:
  method: knn-kappa
