# Weight-free and class-conditional: changes images only where there is evidence.
extractor: {name: spectrum}
critic: {kind: groups}
step: {kind: filter}
