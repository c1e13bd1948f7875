# `default` with a second, stronger network, and a model that checks captions by looking.
extractor:
  name: "spectrum+pixels+patches\
    +hf://timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf\
    +hf://facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"
captions:
  model: hf://google/siglip-base-patch16-224@7fd15f0689c79d79e38b1c2e2e2370a7bf2761ed
