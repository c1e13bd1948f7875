# Radioactive Data: attack success is the share of victims in which the marks are detected.
title: Tracing marks
victims: 3
attacks:
  radioactive: {budget: 0.2, steps: 30}
defences:
  default: {use: mendata}
  paper-lite: {use: mendata, config: paper-lite}
  paper-spectrum: {use: mendata, config: configs/paper-spectrum.yaml}
