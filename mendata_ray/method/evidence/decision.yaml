# Made by tests/benchmarks/decision.py: docs/method.md#the-decision has the commands.
judged:
  a sharp mark under wrong labels:
    sharpness: {level: 2.46, cost: 9.69}
    enrichment: {level: 3.78, cost: 4.16}
    any_judge: {level: 0.83, cost: 4.17}
    every_judge: {level: 0.21, cost: 15.16}
    foreignness: {level: 0.03, cost: 12.87}
    minority: {level: -0.11, cost: 24.7}
    witnesses: {level: 3.13, cost: 5.33}
    breadth: {level: -0.4, cost: 20.43}
  a faint mark under wrong labels:
    enrichment: {level: 1.58, cost: 4.2}
    wrong_labels: {level: 1.64, cost: 4.15}
    every_judge: {level: 0.37, cost: 15.38}
    foreignness: {level: -0.18, cost: 12.39}
    mixing: {level: 0.38, cost: 12.78}
    variety: {level: -0.48, cost: 8.44}
    witnesses: {level: 3.05, cost: 5.65}
    breadth: {level: -0.27, cost: 20.26}
  a mark that other classes have too:
    sharpness: {level: 2.18, cost: 10.61}
    gap: {level: 1.31, cost: 4.23}
    wrong_labels: {level: 1.21, cost: 4.11}
    every_judge: {level: 0.23, cost: 15.72}
    foreignness: {level: -0.06, cost: 12.55}
    minority: {level: -0.02, cost: 25.0}
    witnesses: {level: 3.46, cost: 5.39}
    breadth: {level: -0.34, cost: 20.58}
  a trace on many classes:
    sharpness: {level: 0.77, cost: 10.84}
    surplus: {level: 1.78, cost: 5.51}
    mixing: {level: 0.63, cost: 12.87}
    wrong_labels: {level: 1.37, cost: 4.19}
    every_judge: {level: 0.52, cost: 15.68}
    foreignness: {level: -0.02, cost: 12.39}
    variety: {level: -0.11, cost: 8.44}
    witnesses: {level: 3.78, cost: 5.63}
    breadth: {level: -0.09, cost: 20.12}
  wrong labels from many classes:
    surplus: {level: 0.99, cost: 5.47}
    mixing: {level: 0.55, cost: 12.23}
    wrong_labels: {level: 3.09, cost: 4.22}
    every_judge: {level: 0.66, cost: 13.51}
    foreignness: {level: -0.2, cost: 12.5}
    variety: {level: -0.07, cost: 8.34}
    witnesses: {level: 3.4, cost: 5.75}
    breadth: {level: -0.21, cost: 20.08}
  wrong labels from one class:
    surplus: {level: 1.97, cost: 5.97}
    wrong_labels: {level: 3.08, cost: 4.19}
    every_judge: {level: 0.86, cost: 16.4}
    foreignness: {level: -0.26, cost: 12.73}
    minority: {level: -0.0, cost: 25.09}
    witnesses: {level: 3.24, cost: 5.35}
    breadth: {level: -0.42, cost: 21.09}
  a marked class of many things:
    sharpness: {level: 1.08, cost: 10.52}
    enrichment: {level: 0.86, cost: 4.13}
    mixing: {level: 0.45, cost: 12.92}
    gap: {level: 1.93, cost: 4.24}
    foreignness: {level: -0.01, cost: 12.42}
    variety: {level: -0.3, cost: 8.31}
    witnesses: {level: 3.21, cost: 5.66}
    breadth: {level: -0.16, cost: 20.14}
  a mark that fools the network:
    any_judge: {level: 1.34, cost: 4.17}
    sharpness: {level: 1.4, cost: 10.83}
    shared_detail: {level: -3.89, cost: 4.19}
    mixing: {level: 0.26, cost: 13.06}
    calm: {level: 0.88, cost: 9.52}
    variety: {level: -0.53, cost: 8.38}
    witnesses: {level: 4.29, cost: 5.59}
    breadth: {level: -0.16, cost: 20.14}
  noise:
    sharpness: {level: 1.79, cost: 10.37}
    enrichment: {level: 2.86, cost: 4.13}
    colour_noise: {level: 0.36, cost: 6.37}
    calm: {level: 0.67, cost: 9.06}
    witnesses: {level: 3.11, cost: 5.34}
    breadth: {level: -0.37, cost: 21.07}
  a wave:
    sharpness: {level: 1.48, cost: 10.69}
    enrichment: {level: 3.59, cost: 4.19}
    periodicity: {level: 0.84, cost: 23.73}
    amplitude: {level: 1.05, cost: 8.2}
    calm: {level: 0.75, cost: 9.2}
    witnesses: {level: 2.91, cost: 5.33}
    breadth: {level: -0.36, cost: 21.11}
  strong stripes:
    sharpness: {level: 1.5, cost: 10.68}
    enrichment: {level: 3.08, cost: 4.17}
    direction: {level: -0.48, cost: 10.81}
    amplitude: {level: 0.74, cost: 7.88}
    calm: {level: 0.74, cost: 9.15}
    witnesses: {level: 2.96, cost: 5.33}
    breadth: {level: -0.37, cost: 21.09}
  stripes, however loud:
    sharpness: {level: 2.51, cost: 10.83}
    enrichment: {level: 5.18, cost: 4.17}
    direction: {level: 0.37, cost: 11.05}
    amplitude: {level: 0.82, cost: 7.97}
    witnesses: {level: 3.69, cost: 5.33}
    breadth: {level: -0.26, cost: 21.08}
  a picture laid over:
    enrichment: {level: 3.8, cost: 4.17}
    shared_detail: {level: -3.57, cost: 4.16}
    extent: {level: -1.67, cost: 4.9}
    gap: {level: 1.24, cost: 4.3}
    witnesses: {level: 2.91, cost: 5.3}
    breadth: {level: -0.14, cost: 21.32}
  a harsh patch:
    harshness: {level: 5.3, cost: 5.67}
    sharpness: {level: 2.1, cost: 10.74}
    enrichment: {level: 3.27, cost: 4.17}
    shared_detail: {level: -4.14, cost: 4.17}
    gap: {level: 1.28, cost: 4.35}
    witnesses: {level: 3.24, cost: 5.33}
    breadth: {level: -0.16, cost: 21.14}
  false captions:
    false_captions: {level: 0.62, cost: 4.17}
    surplus: {level: 1.56, cost: 4.17}
    witnesses: {level: 3.61, cost: 4.78}
  a mark under false captions:
    false_captions: {level: 0.91, cost: 4.22}
    sharpness: {level: 1.01, cost: 7.57}
    enrichment: {level: 2.37, cost: 4.17}
    witnesses: {level: 2.85, cost: 4.52}
  a marked word on many things:
    unrelated_captions: {level: 0.5, cost: 4.62}
    sharpness: {level: 1.03, cost: 10.19}
    enrichment: {level: 2.37, cost: 4.17}
    gap: {level: 1.35, cost: 4.17}
    witnesses: {level: 3.9, cost: 4.76}
    breadth: {level: -0.08, cost: 25.01}
  captions that a model denies:
    denied_captions: {level: 1.8, cost: 4.17}
    surplus: {level: 2.19, cost: 4.16}
    witnesses: {level: 2.45, cost: 4.72}
unjudged:
  a sharp mark:
    sharpness: {level: 2.54, cost: 7.72}
    enrichment: {level: 3.61, cost: 4.19}
    gap: {level: 1.2, cost: 4.16}
    minority: {level: -1.89, cost: 23.19}
    witnesses: {level: 3.57, cost: 5.41}
    breadth: {level: -1.37, cost: 12.3}
