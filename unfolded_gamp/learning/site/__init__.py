"""``model=learn``: the whole model of a site, from its unlabelled signals."""
