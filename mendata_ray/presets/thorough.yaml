# `default` with a second, stronger network.
extractor:
  name: "spectrum+pixels+patches\
    +hf://timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf\
    +hf://facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"
