"""From a plant's files to a model file."""
