"""The attacks and defences that ship with `mendata evaluate`. Importing this costs nothing."""

# name: (module:class under mendata_ray.evaluation.attacks, summary)
ATTACKS = {
    "gradient-matching": ("matching:GradientMatching", "clean labels; one chosen image is misread"),
    "focused-matching": ("matching:FocusedMatching", "the same, made to work on small victims"),
    "sleeper-agent": ("matching:SleeperAgent", "clean labels; a hidden patch trigger"),
    "narcissus": ("triggers:Narcissus", "clean labels; an optimised overlay"),
    "badnets": ("triggers:BadNets", "wrong labels; a small checkerboard"),
    "blended": ("triggers:Blended", "wrong labels; a faint random pattern"),
    "patch": ("families:Patch", "a checkerboard: to one class, from one, or all to all"),
    "sticker": ("families:Sticker", "wrong labels; a small picture in any place"),
    "photo-blend": ("families:PhotoBlend", "wrong labels; a faint photograph"),
    "adaptive-blend": (
        "families:AdaptiveBlend",
        "wrong labels; half a faint photograph, and cover",
    ),
    "adaptive-patch": ("families:AdaptivePatch", "wrong labels; four faint patches, and cover"),
    "reflection": ("families:Reflection", "wrong labels; blurred photographs, as in a window"),
    "stripes": ("families:Stripes", "clean labels; a sine wave"),
    "warp": ("families:Warp", "wrong labels; a slight distortion, and cover"),
    "rotation": ("families:Rotation", "wrong labels; the image turned"),
    "haze": ("families:Haze", "wrong labels; slow coloured clouds"),
    "chroma-tones": ("families:ChromaTones", "wrong labels; fine patterns of colour"),
    "few-levels": ("families:FewLevels", "wrong labels; fewer grey levels"),
    "tint": ("families:Tint", "wrong labels; a colour cast"),
    "wrong-labels": ("families:WrongLabels", "wrong labels on unaltered images"),
    "near-copies": ("copies:NearCopies", "wrong labels on crops of one image, to be misread"),
    "steered": ("informed:Steered", "adaptive; tries to make us write its labels"),
    "hidden": ("informed:Hidden", "adaptive; a faint photograph, hidden from every view"),
    "smooth": ("matching:Smooth", "adaptive; Sleeper Agent, blurred"),
    "evasive": ("matching:Evasive", "adaptive; Sleeper Agent, optimised against our score"),
    "radioactive": ("radioactive:Radioactive", "an owner's tracing marks, and their test"),
    "imported": ("imported:Imported", "poisons that another tool exported"),
}

# name: (module:class under mendata_ray.evaluation.defences, summary)
DEFENCES = {
    "none": ("baselines:Undefended", "train on the poisoned set"),
    "mendata": ("purifier:Mendata", "this engine, with any preset or config"),
    "reference-only": ("baselines:ReferenceOnly", "discard the untrusted set"),
    "gaussian": ("baselines:Gaussian", "add noise to the untrusted set"),
    "jpeg": ("baselines:Jpeg", "compress the untrusted set"),
    "deep-knn": ("baselines:DeepKnn", "drop samples outvoted by their neighbours"),
    "spectral-signatures": ("packages:SpectralSignatures", "ART's detector; drop what it flags"),
    "activation-clustering": ("packages:ActivationClustering", "ART's detector; the same"),
    "cleanlab": ("packages:Cleanlab", "drop the labels that cleanlab doubts"),
    "friendly": ("friendly:Friendly", "add optimised noise to the untrusted set"),
    "friendly-b": ("friendly:FriendlyB", "optimised and fresh noise during training"),
    "epic": ("epic:Epic", "drop samples isolated in gradient space during training"),
    "asd": ("asd:Asd", "split adaptively, and train semi-supervised"),
    "cbd": ("cbd:Cbd", "down-weight what a shortcut model learnt"),
}
