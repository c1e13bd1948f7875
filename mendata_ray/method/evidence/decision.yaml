judged:
  a sharp mark under wrong labels:
    sharpness: {level: 2.48, cost: 10.11}
    enrichment: {level: 3.86, cost: 4.15}
    any_judge: {level: 0.82, cost: 4.16}
    every_judge: {level: 0.23, cost: 14.61}
    foreignness: {level: -0.0, cost: 12.68}
    minority: {level: -0.05, cost: 24.63}
    witnesses: {level: 3.19, cost: 5.25}
    breadth: {level: -0.39, cost: 20.23}
  a faint mark under wrong labels:
    enrichment: {level: 1.5, cost: 4.18}
    wrong_labels: {level: 1.39, cost: 4.15}
    every_judge: {level: 0.51, cost: 15.14}
    foreignness: {level: -0.17, cost: 12.26}
    mixing: {level: 0.45, cost: 12.34}
    variety: {level: -0.54, cost: 8.31}
    witnesses: {level: 3.17, cost: 5.5}
    breadth: {level: -0.32, cost: 20.15}
  a mark that other classes have too:
    sharpness: {level: 2.22, cost: 10.92}
    gap: {level: 1.29, cost: 4.4}
    wrong_labels: {level: 0.8, cost: 4.12}
    every_judge: {level: 0.31, cost: 15.1}
    foreignness: {level: 0.0, cost: 12.37}
    minority: {level: -0.01, cost: 25.03}
    witnesses: {level: 3.38, cost: 5.26}
    breadth: {level: -0.38, cost: 20.82}
  a trace on many classes:
    sharpness: {level: 0.85, cost: 11.3}
    surplus: {level: 0.73, cost: 5.58}
    mixing: {level: 0.88, cost: 12.52}
    any_judge: {level: 1.43, cost: 4.17}
    every_judge: {level: 0.38, cost: 15.7}
    foreignness: {level: 0.04, cost: 12.3}
    minority: {level: -0.05, cost: 24.97}
    variety: {level: -0.03, cost: 8.29}
    witnesses: {level: 3.74, cost: 5.5}
    breadth: {level: -0.19, cost: 20.19}
  wrong labels from many classes:
    surplus: {level: 1.11, cost: 5.22}
    mixing: {level: 0.85, cost: 11.75}
    wrong_labels: {level: 2.95, cost: 4.21}
    every_judge: {level: 0.84, cost: 13.59}
    foreignness: {level: -0.13, cost: 12.32}
    variety: {level: -0.5, cost: 8.33}
    witnesses: {level: 3.38, cost: 5.53}
    breadth: {level: -0.14, cost: 20.11}
  wrong labels from one class:
    surplus: {level: 1.88, cost: 5.94}
    wrong_labels: {level: 3.12, cost: 4.16}
    every_judge: {level: 0.96, cost: 15.86}
    foreignness: {level: -0.23, cost: 12.63}
    minority: {level: -0.01, cost: 25.0}
    witnesses: {level: 3.53, cost: 5.27}
    breadth: {level: -0.41, cost: 21.03}
  a marked class of many things:
    sharpness: {level: 1.41, cost: 10.93}
    enrichment: {level: 2.81, cost: 4.1}
    mixing: {level: 0.45, cost: 12.5}
    gap: {level: 2.03, cost: 4.45}
    foreignness: {level: -0.02, cost: 12.26}
    variety: {level: -0.34, cost: 8.19}
    witnesses: {level: 3.28, cost: 5.52}
    breadth: {level: -0.17, cost: 20.03}
  a mark that fools the network:
    any_judge: {level: 1.52, cost: 4.16}
    shared_detail: {level: -3.23, cost: 4.13}
    mixing: {level: 0.23, cost: 12.85}
    calm: {level: 0.67, cost: 9.45}
    foreignness: {level: -0.66, cost: 12.27}
    variety: {level: -0.53, cost: 8.27}
    witnesses: {level: 4.22, cost: 5.45}
    breadth: {level: -0.2, cost: 20.37}
  noise:
    sharpness: {level: 2.23, cost: 10.77}
    enrichment: {level: 3.62, cost: 4.15}
    colour_noise: {level: 0.29, cost: 6.43}
    calm: {level: 0.62, cost: 8.92}
    witnesses: {level: 3.26, cost: 5.25}
    breadth: {level: -0.29, cost: 20.61}
  a wave:
    sharpness: {level: 2.03, cost: 11.14}
    enrichment: {level: 3.97, cost: 4.15}
    periodicity: {level: 1.08, cost: 23.7}
    amplitude: {level: 0.97, cost: 8.1}
    calm: {level: 0.67, cost: 9.17}
    witnesses: {level: 3.41, cost: 5.23}
    breadth: {level: -0.24, cost: 20.87}
  strong stripes:
    sharpness: {level: 2.03, cost: 11.14}
    enrichment: {level: 3.97, cost: 4.15}
    direction: {level: -0.48, cost: 10.82}
    amplitude: {level: 0.49, cost: 8.07}
    calm: {level: 0.52, cost: 9.18}
    witnesses: {level: 3.33, cost: 5.22}
    breadth: {level: -0.29, cost: 20.68}
  a picture laid over:
    enrichment: {level: 3.87, cost: 4.16}
    shared_detail: {level: -2.2, cost: 4.13}
    extent: {level: -2.1, cost: 5.01}
    gap: {level: 2.05, cost: 4.58}
    witnesses: {level: 3.31, cost: 5.24}
    breadth: {level: -0.18, cost: 20.86}
  false captions:
    false_captions: {level: 1.17, cost: 4.46}
    surplus: {level: 2.38, cost: 4.17}
    witnesses: {level: 3.68, cost: 4.17}
  a mark under false captions:
    false_captions: {level: 1.38, cost: 4.44}
    sharpness: {level: 1.55, cost: 11.56}
    enrichment: {level: 3.03, cost: 4.17}
    witnesses: {level: 3.59, cost: 4.17}
unjudged:
  a sharp mark:
    sharpness: {level: 2.53, cost: 7.7}
    enrichment: {level: 3.63, cost: 4.17}
    gap: {level: 1.44, cost: 4.15}
    witnesses: {level: 3.54, cost: 5.74}
