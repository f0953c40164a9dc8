"""The model file, key by key, with the checks on each."""
