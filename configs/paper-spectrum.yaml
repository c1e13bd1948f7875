# The published algorithm with no download: its critic and step on the patch spectrum.
preset: paper
extractor: {name: spectrum}
step:
  lr: 0.1 # these features are far steeper in the pixels than an ImageNet network's
