# The paper's third claim, on 20 classes of CIFAR-100. Attack success is the share of victims in
# which Radioactive Data's marks are detected.
title: Tracing marks
victims: 3
attacks:
  radioactive: {budget: 0.3, epsilon: 16, steps: 20, lr: 6}
defences:
  paper: {use: mendata, config: paper, control: true}
  paper-plus: {use: mendata, config: paper-plus, control: true}
  default: {use: mendata, control: true}
