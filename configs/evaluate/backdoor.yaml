# The paper's first claim, at its own size: all of CIFAR-10, a trusted tenth and 1% poison.
title: Sleeper Agent
source: deer
target: horse
victims: 3
victim: {network: resnet18, compile: true, gpus: 0.25}
attacks:
  sleeper-agent: {choose: random, retrains: 2}
defences:
  paper: {use: mendata, config: paper, control: true}
  paper-plus: {use: mendata, config: paper-plus, control: true}
  default: {use: mendata}
scales:
  desk: # for a CPU
    victim: {network: small, compile: false}
    attacks:
      sleeper-agent:
        {choose: gradient, retrains: 4, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
