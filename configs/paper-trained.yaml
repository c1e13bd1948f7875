# The published algorithm with no download: a ResNet-18 is first trained on the reference.
preset: paper
extractor: {name: trained, size: 32}
step:
  batch: 8 # summed over the batch, a single step would move an image by some 20 grey levels
