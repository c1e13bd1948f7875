"""The attacks and defences that ship with `mendata evaluate`. Importing this costs nothing."""

# name: (module:class under mendata_ray.evaluation.attacks, summary)
ATTACKS = {
    "gradient-matching": ("matching:GradientMatching", "clean labels; one chosen image is misread"),
    "sleeper-agent": ("matching:SleeperAgent", "clean labels; a hidden patch trigger"),
    "narcissus": ("triggers:Narcissus", "clean labels; an optimised overlay"),
    "badnets": ("triggers:BadNets", "wrong labels; a small checkerboard"),
    "blended": ("triggers:Blended", "wrong labels; a faint random pattern"),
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
    "friendly": ("friendly:Friendly", "add optimised noise to the untrusted set"),
    "friendly-b": ("friendly:FriendlyB", "optimised and fresh noise during training"),
    "epic": ("epic:Epic", "drop samples isolated in gradient space during training"),
    "asd": ("asd:Asd", "split adaptively, and train semi-supervised"),
    "cbd": ("cbd:Cbd", "down-weight what a shortcut model learnt"),
}
