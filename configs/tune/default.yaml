# mendata tune --space configs/tune/default.yaml --untrusted … --output …
space: # any config key: a list, or one of choice, grid, uniform, loguniform, randint
  action: [auto, perturb, quarantine]
  step.gain: {uniform: [1, 5]}
  step.limit: [16, 24, 32]
  strength: [0, 0.02, 0.05]
trials: 8
subset: 5000 # untrusted images to copy; a fifth of them is held out
weight: 0.25 # four points of attack success cost as much as one of accuracy
