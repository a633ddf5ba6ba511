"""Training with Lightning, of whatever has parameters: layers, parts of a model, and detectors."""
