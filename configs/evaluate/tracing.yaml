# The paper's third claim, on 20 classes of CIFAR-100. Attack success is the share of victims in
# which Radioactive Data's marks are detected.
title: Tracing marks
victims: 3
victim: {network: resnet18, compile: true, gpus: 0.25}
attacks:
  radioactive: {budget: 0.1}
  more-marks: {use: radioactive, budget: 0.3}
defences:
  paper: {use: mendata, config: paper, control: true}
  paper-plus: {use: mendata, config: paper-plus, control: true}
  default: {use: mendata}
scales:
  desk: # for a CPU
    victim: {network: small, compile: false}
    attacks:
      radioactive: false
      more-marks: {epsilon: 16, steps: 20, lr: 6}
