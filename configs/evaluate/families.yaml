# Our own versions of the README's attacks against the default preset, on 10,000 CIFAR-10 images.
# It has not been run as shipped. Its 17 attacks and 105 victims would take about 90 core-minutes.
title: Common backdoors against the default preset
source: dog
target: deer
references:
  none: {detector: none}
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
  sleeper-agent: &sleeper
    {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
  smooth: {<<: *sleeper, budget: 0.03}
defences:
  default: {use: mendata}
