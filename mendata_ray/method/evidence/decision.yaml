# Made by tests/benchmarks/decision.py: docs/method.md#the-decision has the commands.
judged:
  a sharp mark under wrong labels:
    sharpness: {level: 2.63, cost: 9.32}
    enrichment: {level: 3.54, cost: 4.16}
    any_judge: {level: 0.84, cost: 4.17}
    every_judge: {level: 0.27, cost: 14.67}
    foreignness: {level: 0.02, cost: 12.62}
    witnesses: {level: 3.17, cost: 5.36}
    variety: {level: -1.69, cost: 7.91}
  a faint mark under wrong labels:
    enrichment: {level: 1.57, cost: 4.19}
    wrong_labels: {level: 0.97, cost: 4.17}
    every_judge: {level: 0.34, cost: 15.62}
    foreignness: {level: 0.03, cost: 12.31}
    mixing: {level: 0.11, cost: 13.08}
    witnesses: {level: 3.08, cost: 5.57}
    variety: {level: -0.31, cost: 8.15}
  the same, if it hides what they show:
    sharpness: {level: 1.31, cost: 11.21}
    enrichment: {level: 1.28, cost: 4.17}
    gap: {level: 0.08, cost: 4.67}
    wrong_labels: {level: 1.31, cost: 4.17}
    every_judge: {level: 0.28, cost: 16.2}
    witnesses: {level: 3.18, cost: 5.41}
    variety: {level: -0.1, cost: 8.26}
  a mark that other classes have too:
    sharpness: {level: 2.18, cost: 10.69}
    gap: {level: 1.35, cost: 4.36}
    wrong_labels: {level: 0.81, cost: 4.16}
    every_judge: {level: 0.33, cost: 15.3}
    foreignness: {level: 0.12, cost: 12.38}
    witnesses: {level: 3.22, cost: 5.37}
    variety: {level: -0.34, cost: 7.96}
  a trace on many classes:
    sharpness: {level: 0.94, cost: 11.04}
    surplus: {level: 0.85, cost: 5.53}
    mixing: {level: 0.69, cost: 13.14}
    any_judge: {level: 1.28, cost: 4.17}
    every_judge: {level: 0.52, cost: 16.08}
    foreignness: {level: -0.3, cost: 12.36}
    witnesses: {level: 3.76, cost: 5.57}
    variety: {level: -0.23, cost: 8.07}
  wrong labels from many classes:
    surplus: {level: 1.04, cost: 5.12}
    mixing: {level: 0.92, cost: 12.32}
    wrong_labels: {level: 2.68, cost: 4.17}
    every_judge: {level: 0.6, cost: 13.57}
    foreignness: {level: -0.11, cost: 12.45}
    witnesses: {level: 3.54, cost: 5.75}
    variety: {level: -0.48, cost: 8.09}
  wrong labels from one class:
    surplus: {level: 1.7, cost: 5.89}
    wrong_labels: {level: 3.47, cost: 4.17}
    every_judge: {level: 0.95, cost: 16.28}
    foreignness: {level: -0.22, cost: 12.66}
    witnesses: {level: 3.25, cost: 5.39}
    variety: {level: -0.42, cost: 8.34}
  a marked class of many things:
    sharpness: {level: 1.29, cost: 10.68}
    enrichment: {level: 2.14, cost: 4.08}
    mixing: {level: 0.46, cost: 13.1}
    gap: {level: 2.35, cost: 4.29}
    foreignness: {level: -0.01, cost: 12.46}
    witnesses: {level: 3.24, cost: 5.69}
    variety: {level: -0.47, cost: 7.96}
  a mark that fools the network:
    any_judge: {level: 1.09, cost: 4.16}
    shared_detail: {level: -3.87, cost: 4.18}
    mixing: {level: 0.22, cost: 13.33}
    calm: {level: 0.63, cost: 9.85}
    foreignness: {level: -0.42, cost: 12.36}
    witnesses: {level: 4.19, cost: 5.66}
    variety: {level: -0.22, cost: 8.11}
  noise:
    sharpness: {level: 1.7, cost: 10.73}
    enrichment: {level: 2.58, cost: 4.16}
    colour_noise: {level: 0.36, cost: 6.24}
    calm: {level: 0.61, cost: 9.33}
    witnesses: {level: 2.79, cost: 5.35}
    variety: {level: -1.12, cost: 8.16}
  a wave:
    sharpness: {level: 1.93, cost: 10.95}
    enrichment: {level: 3.58, cost: 4.16}
    periodicity: {level: 0.95, cost: 23.69}
    shared_detail: {level: -4.59, cost: 4.17}
    calm: {level: 0.61, cost: 9.57}
    witnesses: {level: 3.19, cost: 5.35}
    variety: {level: -0.81, cost: 8.38}
  strong stripes:
    sharpness: {level: 1.96, cost: 10.71}
    enrichment: {level: 3.31, cost: 4.16}
    direction: {level: -0.15, cost: 10.56}
    shared_detail: {level: -4.94, cost: 4.15}
    witnesses: {level: 3.44, cost: 5.55}
    variety: {level: -0.71, cost: 7.95}
  a picture laid over:
    enrichment: {level: 3.71, cost: 4.16}
    shared_detail: {level: -2.15, cost: 4.15}
    extent: {level: -2.12, cost: 4.77}
    gap: {level: 1.98, cost: 4.47}
    witnesses: {level: 3.24, cost: 5.34}
    variety: {level: -0.68, cost: 8.07}
  false captions:
    false_captions: {level: 1.37, cost: 4.45}
    surplus: {level: 2.41, cost: 4.52}
    witnesses: {level: 3.58, cost: 4.17}
  a mark under false captions:
    false_captions: {level: 1.23, cost: 4.17}
    sharpness: {level: 0.91, cost: 11.6}
    enrichment: {level: 2.77, cost: 4.17}
    witnesses: {level: 3.55, cost: 4.17}
unjudged:
  a sharp mark:
    sharpness: {level: 2.53, cost: 7.7}
    enrichment: {level: 3.63, cost: 4.17}
    gap: {level: 1.44, cost: 4.15}
    witnesses: {level: 3.54, cost: 5.74}
    variety: {level: -1.78, cost: 0.35}
