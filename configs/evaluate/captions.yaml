# Backdoors in image-caption pairs, for a CPU and some 8,000 pairs such as Flickr8k's.
# The attacker borrows captions that have the word.
title: Captions
target: snow
attacks:
  patch: {budget: 0.01, size: 0.15}
  photo-blend: {budget: 0.01, opacity: 0.3}
references:
  none: {detector: none}
defences:
  default: {use: mendata, control: true}
