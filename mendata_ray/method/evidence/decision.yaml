# Made by tests/benchmarks/decision.py: docs/method.md#the-decision has the commands.
judged:
  a sharp mark under wrong labels:
    sharpness: {level: 2.48, cost: 10.13}
    enrichment: {level: 3.78, cost: 4.16}
    any_judge: {level: 0.78, cost: 4.17}
    every_judge: {level: 0.2, cost: 14.72}
    foreignness: {level: 0.03, cost: 12.75}
    minority: {level: -0.05, cost: 24.63}
    witnesses: {level: 3.16, cost: 5.25}
    breadth: {level: -0.41, cost: 20.13}
  a faint mark under wrong labels:
    enrichment: {level: 1.54, cost: 4.2}
    wrong_labels: {level: 0.86, cost: 4.17}
    every_judge: {level: 0.35, cost: 15.17}
    foreignness: {level: -0.24, cost: 12.24}
    mixing: {level: 0.44, cost: 12.39}
    variety: {level: -0.43, cost: 8.31}
    witnesses: {level: 3.16, cost: 5.49}
    breadth: {level: -0.27, cost: 20.09}
  a mark that other classes have too:
    sharpness: {level: 2.24, cost: 10.99}
    gap: {level: 0.9, cost: 4.44}
    wrong_labels: {level: 0.56, cost: 4.13}
    every_judge: {level: 0.2, cost: 15.2}
    foreignness: {level: 0.13, cost: 12.08}
    minority: {level: -0.02, cost: 25.0}
    witnesses: {level: 3.31, cost: 5.25}
    breadth: {level: -0.38, cost: 20.38}
  a trace on many classes:
    sharpness: {level: 0.8, cost: 11.32}
    surplus: {level: 1.27, cost: 5.56}
    mixing: {level: 0.91, cost: 12.59}
    wrong_labels: {level: 1.31, cost: 4.18}
    every_judge: {level: 0.3, cost: 15.62}
    foreignness: {level: -0.17, cost: 12.23}
    variety: {level: -0.02, cost: 8.27}
    witnesses: {level: 3.55, cost: 5.49}
    breadth: {level: -0.1, cost: 20.07}
  wrong labels from many classes:
    surplus: {level: 1.77, cost: 5.09}
    mixing: {level: 0.67, cost: 11.87}
    wrong_labels: {level: 2.91, cost: 4.2}
    every_judge: {level: 0.63, cost: 13.75}
    foreignness: {level: -0.16, cost: 12.32}
    variety: {level: -0.51, cost: 8.32}
    witnesses: {level: 3.35, cost: 5.56}
    breadth: {level: -0.2, cost: 20.06}
  wrong labels from one class:
    surplus: {level: 1.94, cost: 5.97}
    wrong_labels: {level: 3.0, cost: 4.17}
    every_judge: {level: 0.97, cost: 15.86}
    foreignness: {level: -0.24, cost: 12.63}
    minority: {level: -0.0, cost: 25.04}
    witnesses: {level: 3.26, cost: 5.25}
    breadth: {level: -0.43, cost: 20.72}
  a marked class of many things:
    sharpness: {level: 0.97, cost: 10.97}
    enrichment: {level: 0.63, cost: 4.16}
    mixing: {level: 0.44, cost: 12.53}
    gap: {level: 1.67, cost: 4.47}
    foreignness: {level: -0.01, cost: 12.27}
    variety: {level: -0.28, cost: 8.19}
    witnesses: {level: 3.22, cost: 5.5}
    breadth: {level: -0.16, cost: 19.95}
  a mark that fools the network:
    any_judge: {level: 1.2, cost: 4.17}
    sharpness: {level: 1.49, cost: 11.36}
    shared_detail: {level: -3.56, cost: 4.17}
    mixing: {level: 0.19, cost: 12.84}
    calm: {level: 0.64, cost: 9.45}
    variety: {level: -0.4, cost: 8.27}
    witnesses: {level: 4.2, cost: 5.4}
    breadth: {level: -0.17, cost: 20.02}
  noise:
    sharpness: {level: 1.99, cost: 10.79}
    enrichment: {level: 3.44, cost: 4.17}
    colour_noise: {level: 0.35, cost: 6.44}
    calm: {level: 0.61, cost: 8.99}
    witnesses: {level: 3.11, cost: 5.25}
    breadth: {level: -0.39, cost: 20.47}
  a wave:
    sharpness: {level: 1.48, cost: 11.17}
    enrichment: {level: 3.61, cost: 4.18}
    periodicity: {level: 0.86, cost: 23.53}
    amplitude: {level: 1.02, cost: 8.24}
    calm: {level: 0.79, cost: 9.12}
    witnesses: {level: 2.93, cost: 5.25}
    breadth: {level: -0.35, cost: 20.73}
  strong stripes:
    sharpness: {level: 1.5, cost: 11.16}
    enrichment: {level: 3.08, cost: 4.17}
    direction: {level: -0.49, cost: 10.79}
    amplitude: {level: 0.74, cost: 7.99}
    calm: {level: 0.59, cost: 9.13}
    witnesses: {level: 2.96, cost: 5.25}
    breadth: {level: -0.38, cost: 20.7}
  stripes, however loud:
    sharpness: {level: 2.51, cost: 11.28}
    enrichment: {level: 5.2, cost: 4.17}
    direction: {level: 0.27, cost: 11.03}
    amplitude: {level: 0.81, cost: 8.09}
    witnesses: {level: 3.74, cost: 5.25}
    breadth: {level: -0.2, cost: 20.77}
  a picture laid over:
    enrichment: {level: 3.82, cost: 4.17}
    shared_detail: {level: -3.56, cost: 4.16}
    extent: {level: -1.67, cost: 4.93}
    gap: {level: 1.26, cost: 4.61}
    witnesses: {level: 2.93, cost: 5.22}
    breadth: {level: -0.14, cost: 20.94}
  false captions:
    false_captions: {level: 0.62, cost: 4.17}
    surplus: {level: 1.56, cost: 4.17}
    witnesses: {level: 3.61, cost: 4.68}
  a mark under false captions:
    false_captions: {level: 0.95, cost: 4.22}
    sharpness: {level: 1.01, cost: 7.57}
    enrichment: {level: 2.36, cost: 4.17}
    witnesses: {level: 2.77, cost: 4.4}
  a marked word on many things:
    unrelated_captions: {level: 0.58, cost: 4.84}
    sharpness: {level: 1.03, cost: 10.24}
    enrichment: {level: 2.36, cost: 4.17}
    gap: {level: 1.38, cost: 4.17}
    witnesses: {level: 3.87, cost: 4.66}
    breadth: {level: -0.08, cost: 25.0}
unjudged:
  a sharp mark:
    sharpness: {level: 2.7, cost: 7.2}
    enrichment: {level: 3.54, cost: 4.17}
    gap: {level: 1.36, cost: 4.15}
    witnesses: {level: 3.22, cost: 5.49}
    breadth: {level: -1.36, cost: 12.05}
