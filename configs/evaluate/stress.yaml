# The default preset where users will be. Each scale is one situation.
# It has not been run as shipped. A scale on 10,000 images would take about 5 core-minutes.
title: The default preset under stress
source: 5
target: 4
victims: 2
attacks:
  badnets: {budget: 0.01}
defences:
  default: {use: mendata}
scales:
  rare:
    attacks.badnets.budget: 0.005
  uneven:
    subset.class_sizes: [0.2, 1, 0.5]
  unlabelled:
    defences.default.overrides: {data.label: none}
  jpeg: # for a set of 64 px JPEG images
    attacks.badnets: {budget: 0.02, size: 6}
  overlay: # for a set of 20 classes
    victims: 3
    attacks: [narcissus]
    attacks.narcissus: {budget: 0.01, amplify: 2}
