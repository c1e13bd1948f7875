# Mendata's loop, with a critic for each class and steps that only fade an image's own detail.
action: perturb
extractor: {name: spectrum}
critic:
  kind: per-class
  hidden: 64
  max_steps: 300
selection:
  rho: 0.15 # ρ
step:
  kind: fade
  size: 4 # grey levels RMS
  beta: 1 # β. At 1.5 the poisons end blurrier than their classmates, and blur becomes a trigger
rounds:
  limit: 6
detector:
  method: knn-kappa
