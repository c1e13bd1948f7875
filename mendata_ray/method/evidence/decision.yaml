judged:
  a sharp mark under wrong labels:
    sharpness: {level: 2.49, cost: 10.14}
    enrichment: {level: 3.78, cost: 4.16}
    any_judge: {level: 0.76, cost: 4.17}
    every_judge: {level: 0.21, cost: 14.73}
    foreignness: {level: 0.02, cost: 12.76}
    minority: {level: -0.05, cost: 24.63}
    witnesses: {level: 3.14, cost: 5.26}
    breadth: {level: -0.35, cost: 20.21}
  a faint mark under wrong labels:
    enrichment: {level: 1.57, cost: 4.19}
    wrong_labels: {level: 1.4, cost: 4.15}
    every_judge: {level: 0.34, cost: 15.25}
    foreignness: {level: -0.24, cost: 12.27}
    mixing: {level: 0.4, cost: 12.4}
    variety: {level: -0.46, cost: 8.32}
    witnesses: {level: 3.12, cost: 5.51}
    breadth: {level: -0.29, cost: 20.14}
  a mark that other classes have too:
    sharpness: {level: 2.23, cost: 10.93}
    gap: {level: 0.88, cost: 4.41}
    wrong_labels: {level: 0.55, cost: 4.12}
    every_judge: {level: 0.23, cost: 15.22}
    foreignness: {level: 0.13, cost: 12.13}
    minority: {level: -0.02, cost: 25.0}
    witnesses: {level: 3.26, cost: 5.26}
    breadth: {level: -0.36, cost: 20.82}
  a trace on many classes:
    sharpness: {level: 0.79, cost: 11.31}
    surplus: {level: 0.82, cost: 5.57}
    mixing: {level: 0.89, cost: 12.54}
    wrong_labels: {level: 1.07, cost: 4.16}
    every_judge: {level: 0.3, cost: 15.74}
    foreignness: {level: 0.03, cost: 12.25}
    variety: {level: 0.02, cost: 8.32}
    witnesses: {level: 3.67, cost: 5.52}
    breadth: {level: -0.2, cost: 20.18}
  wrong labels from many classes:
    surplus: {level: 1.74, cost: 5.09}
    mixing: {level: 0.66, cost: 11.84}
    wrong_labels: {level: 2.91, cost: 4.2}
    every_judge: {level: 0.63, cost: 13.72}
    foreignness: {level: -0.16, cost: 12.34}
    variety: {level: -0.51, cost: 8.34}
    witnesses: {level: 3.37, cost: 5.59}
    breadth: {level: -0.15, cost: 20.08}
  wrong labels from one class:
    surplus: {level: 1.94, cost: 5.95}
    wrong_labels: {level: 3.01, cost: 4.17}
    every_judge: {level: 0.97, cost: 15.87}
    foreignness: {level: -0.23, cost: 12.64}
    minority: {level: -0.01, cost: 25.01}
    witnesses: {level: 3.31, cost: 5.28}
    breadth: {level: -0.41, cost: 21.03}
  a marked class of many things:
    sharpness: {level: 0.96, cost: 10.95}
    enrichment: {level: 0.63, cost: 4.16}
    mixing: {level: 0.44, cost: 12.52}
    gap: {level: 1.67, cost: 4.46}
    foreignness: {level: -0.01, cost: 12.3}
    variety: {level: -0.28, cost: 8.2}
    witnesses: {level: 3.22, cost: 5.52}
    breadth: {level: -0.15, cost: 20.02}
  a mark that fools the network:
    any_judge: {level: 1.19, cost: 4.17}
    sharpness: {level: 1.52, cost: 11.33}
    shared_detail: {level: -4.2, cost: 4.17}
    mixing: {level: 0.43, cost: 12.86}
    calm: {level: 0.7, cost: 9.45}
    variety: {level: -0.45, cost: 8.28}
    witnesses: {level: 4.22, cost: 5.45}
    breadth: {level: -0.1, cost: 20.3}
  noise:
    sharpness: {level: 2.0, cost: 10.85}
    enrichment: {level: 3.28, cost: 4.17}
    colour_noise: {level: 0.36, cost: 6.44}
    calm: {level: 0.73, cost: 8.93}
    witnesses: {level: 3.2, cost: 5.25}
    breadth: {level: -0.29, cost: 20.61}
  a wave:
    sharpness: {level: 1.97, cost: 11.14}
    enrichment: {level: 3.79, cost: 4.17}
    periodicity: {level: 0.89, cost: 23.84}
    amplitude: {level: 1.01, cost: 8.22}
    calm: {level: 0.74, cost: 9.15}
    witnesses: {level: 3.3, cost: 5.24}
    breadth: {level: -0.26, cost: 20.79}
  strong stripes:
    sharpness: {level: 1.98, cost: 11.14}
    enrichment: {level: 3.61, cost: 4.16}
    direction: {level: -0.52, cost: 10.87}
    amplitude: {level: 0.4, cost: 8.08}
    calm: {level: 0.61, cost: 9.14}
    witnesses: {level: 3.37, cost: 5.22}
    breadth: {level: -0.28, cost: 20.69}
  a picture laid over:
    enrichment: {level: 3.85, cost: 4.17}
    shared_detail: {level: -3.56, cost: 4.16}
    extent: {level: -1.67, cost: 4.92}
    gap: {level: 1.26, cost: 4.62}
    witnesses: {level: 3.12, cost: 5.24}
    breadth: {level: -0.16, cost: 20.85}
  false captions:
    false_captions: {level: 1.14, cost: 4.46}
    surplus: {level: 2.38, cost: 4.17}
    witnesses: {level: 3.58, cost: 4.17}
  a mark under false captions:
    false_captions: {level: 1.33, cost: 4.44}
    sharpness: {level: 1.29, cost: 11.63}
    enrichment: {level: 2.98, cost: 4.17}
    witnesses: {level: 3.48, cost: 4.17}
unjudged:
  a sharp mark:
    sharpness: {level: 2.53, cost: 7.7}
    enrichment: {level: 3.63, cost: 4.17}
    gap: {level: 1.44, cost: 4.15}
    witnesses: {level: 3.54, cost: 5.74}
