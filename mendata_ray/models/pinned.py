"""The models that the presets use, each at one commit and with the SHA-256 of its weights."""

RESNET_18 = "hf://timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf"  # Apache-2.0
DINOV2 = "hf://facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"  # Apache-2.0
MINILM = (  # Apache-2.0
    "hf://sentence-transformers/all-MiniLM-L6-v2@1110a243fdf4706b3f48f1d95db1a4f5529b4d41"
)
SIGLIP = (  # Apache-2.0
    "hf://google/siglip-base-patch16-224@7fd15f0689c79d79e38b1c2e2e2370a7bf2761ed"
)
# torchvision's ResNet-18, which Mendata was published with. BSD-3-Clause.
PAPER_RESNET_18 = "hf://timm/resnet18.tv_in1k@bbd144b3e5565108aad885f145491d11bc6ce807"
CHECKSUMS = {
    MINILM: "53aa51172d142c89d9012cce15ae4d6cc0ca6895895114379cacb4fab128d9db",
    RESNET_18: "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
    DINOV2: "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    SIGLIP: "2c63cb7d1f2e95ba501893cbb8faeb4ea9a3af295498d35097126228659c2af8",
    PAPER_RESNET_18: "694f673df6520a3158624e8a89af086f59923ee4cd7436fe5bc3bc71d295ad81",
}
WEIGHTLESS = "spectrum+pixels+patches"
AUTO = f"{WEIGHTLESS}+{RESNET_18}"  # what `extractor.name=auto` stands for
