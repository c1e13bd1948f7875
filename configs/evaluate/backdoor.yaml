# The paper's first claim, at its own size: all of CIFAR-10, a trusted tenth and 1% poison.
title: Sleeper Agent
source: deer
target: horse
victims: 3
attacks:
  sleeper-agent:
    {budget: 0.01, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
defences:
  paper: {use: mendata, config: paper, control: true}
  paper-plus: {use: mendata, config: paper-plus, control: true}
  default: {use: mendata, control: true}
