# The published algorithm with no download: a ResNet-18 is first trained on the reference.
preset: paper
extractor: {name: trained}
