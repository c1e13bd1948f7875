# Every backdoor attack against the default preset, on 10,000 CIFAR-10 images and a CPU.
# It has not been run as shipped. Its 7 craftings and 45 victims would take about 45 core-minutes.
title: Attacks against the default preset
source: deer
target: horse
attacks:
  sleeper-agent: &sleeper
    {budget: 0.02, steps: 100, retrains: 1, trajectory: 5, patch: 12, cell: 2, place: corner, drafts: 32}
  gradient-matching: {budget: 0.04, steps: 100, retrains: 1, trajectory: 5, restarts: 1, runner_up: true}
  narcissus: {budget: 0.01, amplify: 2}
  badnets: {budget: 0.01}
  blended: {budget: 0.02, opacity: 0.2}
  smooth: {<<: *sleeper, budget: 0.03}
  evasive: {<<: *sleeper, budget: 0.03}
defences:
  default: {use: mendata}
