# The published algorithm with no download: a ResNet-18 is first trained on the reference.
preset: paper
extractor: {name: trained}
step:
  lr: 0.3 # at the published 2, a single step moves an image by some 20 grey levels
