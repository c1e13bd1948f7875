# The common kinds of backdoor against the default preset, on 10,000 CIFAR-10 images and a CPU.
title: Common backdoors against the default preset
source: dog
target: deer
attacks:
  patch-rare: {use: patch, budget: 0.003}
  patch-all-to-all: {use: patch, budget: 0.05, labels: all-to-all}
  patch-one-source: {use: patch, budget: 0.01, labels: one-source, cover: 0.01}
  sticker:
  photo-blend:
  adaptive-blend:
  reflection:
  stripes:
  warp:
  rotation:
  haze:
  chroma-tones:
  few-levels:
  tint:
  wrong-labels:
defences:
  default: {use: mendata}
