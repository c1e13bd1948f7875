# The published algorithm with no download: its critic and step on the patch spectrum.
preset: paper
extractor: {name: spectrum}
step:
  batch: 20 # how steep the features are in the pixels differs between extractors
