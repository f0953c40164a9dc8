"""From a plant's history to a model."""
